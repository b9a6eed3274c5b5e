//! `tom demo`: a small shop, with its config and its upstreams' stubs built in.

#[cfg(feature = "oidc")]
mod issuer;

use std::net::{SocketAddr, TcpListener};

use crate::{Gateway, Result, observe::print_status, stub::StubbedUpstreams};

macro_rules! embed {
    ($($path:literal),*) => { &[$(($path, include_str!(concat!("../../../config/demo/", $path)))),*] };
}

const TOUR: [(&str, &str); 6] = [
    ("/profile/1", "three upstreams at once, and a fourth that fails"),
    ("/cart/1", "a cart, then each line's product"),
    ("/feed/1", "a line for each upstream as it finishes"),
    ("/price/tea", "two of three replicas agree"),
    ("/profile/2", "a required upstream breaks its connection"),
    ("/profile/3", "an upstream's 404 is relayed"),
];

/// Each with curl's arguments, and its path.
const ACCOUNT_TOUR: [(&str, &str, &str); 4] = [
    ("", "/orders/1001", "the caller's own order, with its products from one call"),
    ("", "/orders/2002", "another customer's order is not found"),
    (r#"--json '{"card":"4242"}'"#, "/checkout", "an order is placed and paid for"),
    (r#"--json '{"card":"0000"}'"#, "/checkout", "the payment fails, so the order is undone"),
];
const HAS_ACCOUNT: bool = cfg!(all(feature = "jq", feature = "jwt", feature = "rate-limit", feature = "schema"));
const HAS_TOOLS: bool = cfg!(all(feature = "mcp", feature = "schema"));

pub(super) fn run(listen: Option<SocketAddr>) -> Result<()> {
    // The usual ports, unless something else has them.
    let usual =
        |port| Some(SocketAddr::from(([127, 0, 0, 1], port))).filter(|address| TcpListener::bind(address).is_ok());
    let any = SocketAddr::from(([127, 0, 0, 1], 0));
    let mut listen = listen.or(usual(8080)).unwrap_or(any);
    // The login's `url` names the port, so it cannot be left to the listener to choose one.
    if listen.port() == 0 {
        listen = TcpListener::bind(listen)?.local_addr()?;
    }
    let login = browser_login(listen)?;
    let admin = if listen.port() == 8080 { usual(8081).unwrap_or(any) } else { any };
    let shop = shop();
    let account = if HAS_ACCOUNT { include_str!("../../../config/demo/account.toml") } else { "" };
    let config = format!("{shop}\n{account}\n{login}\n[admin]\nlisten = \"{admin}\"\ninspect = true\n");
    let mut builder = Gateway::builder().config_text(config).listen(listen);
    let embedded = embed!(
        "users/mappings/users.json",
        "orders/mappings/orders.json",
        "catalog/mappings/catalog.json",
        "extras/mappings/extras.json"
    );
    builder.definition.stub_provider =
        Some(Box::new(StubbedUpstreams { embedded: Some(embedded), ..StubbedUpstreams::default() }));
    builder.run_with(crate::gateway::Reloads::OnHangup, |address, admin| {
        print_status("\nTry:");
        TOUR.iter()
            .for_each(|(path, what)| print_status(format_args!("  curl -iN http://{address}{path:<12} # {what}")));
        if HAS_ACCOUNT {
            print_account_tour(address);
        }
        if !login.is_empty() {
            print_status(format_args!("\nLog in with a browser, which never sees a token: http://{address}/account"));
        }
        if HAS_TOOLS {
            print_status(format_args!(
                "\nGive an agent the tools `profile` and `cart`, over MCP: http://{address}/mcp"
            ));
        }
        if let Some(admin) = admin
            && cfg!(feature = "console")
        {
            print_status(format_args!("\nThen see each as a waterfall in the console: http://{admin}/"));
        }
    })
}

/// The main file, without its `include` and without what this build lacks.
fn shop() -> String {
    let left_out: &[&str] = if HAS_TOOLS { &["include"] } else { &["include", "mcp.", "params.", "tool "] };
    let lines = include_str!("../../../config/demo/gateway.toml").split_inclusive('\n');
    lines.filter(|line| !left_out.iter().any(|key| line.starts_with(key))).collect()
}

/// The tables for a browser's login, whose issuer it starts. Over plain HTTP that is for loopback alone.
#[cfg(feature = "oidc")]
fn browser_login(listen: SocketAddr) -> Result<String> {
    if !listen.ip().is_loopback() {
        return Ok(String::new());
    }
    let shop = format!("http://{listen}");
    let issuer = issuer::start(&shop)?;
    Ok(include_str!("../../../config/demo/login.toml").replace("${ISSUER}", &issuer).replace("${SHOP}", &shop))
}

#[cfg(not(feature = "oidc"))]
fn browser_login(_: SocketAddr) -> Result<String> {
    Ok(String::new())
}

fn print_account_tour(address: SocketAddr) {
    print_status("\nLog in, and try what needs it:");
    print_status(format_args!(
        "  ADA=\"Authorization: Bearer $(curl -s -d name=ada -d password=tea http://{address}/login)\""
    ));
    for (arguments, path, what) in ACCOUNT_TOUR {
        let arguments = format!("-i -H \"$ADA\" {arguments}");
        print_status(format_args!("  curl {} http://{address}{path} # {what}", arguments.trim_end()));
    }
}
