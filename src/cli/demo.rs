//! `tom demo`: a small shop, with its config and its upstreams' stubs built in.

use std::net::{SocketAddr, TcpListener};

use crate::{Gateway, Result, observe::print_status, stub::StubbedUpstreams};

macro_rules! embed {
    ($($path:literal),*) => { &[$(($path, include_str!(concat!("../../config/demo/", $path)))),*] };
}

const TOUR: [(&str, &str); 6] = [
    ("/profile/1", "three upstreams at once, and a fourth that fails"),
    ("/cart/1", "a cart, then each line's product"),
    ("/feed/1", "a line for each upstream as it finishes"),
    ("/price/tea", "two of three replicas agree"),
    ("/profile/2", "a required upstream breaks its connection"),
    ("/profile/3", "an upstream's 404 is relayed"),
];

pub(super) fn run(listen: Option<SocketAddr>) -> Result<()> {
    // The usual ports, unless something else has them.
    let usual =
        |port| Some(SocketAddr::from(([127, 0, 0, 1], port))).filter(|address| TcpListener::bind(address).is_ok());
    let any = SocketAddr::from(([127, 0, 0, 1], 0));
    let listen = listen.or(usual(8080)).unwrap_or(any);
    let admin = usual(8081).filter(|_| listen.port() == 8080).unwrap_or(any);
    let config = format!("{}\n[admin]\nlisten = \"{admin}\"\n", include_str!("../../config/demo/gateway.toml"));
    let mut builder = Gateway::builder().config_text(config).listen(listen);
    let embedded = embed!(
        "users/mappings/users.json",
        "orders/mappings/orders.json",
        "catalog/mappings/catalog.json",
        "extras/mappings/extras.json"
    );
    builder.definition.stub_provider =
        Some(Box::new(StubbedUpstreams { embedded: Some(embedded), ..StubbedUpstreams::default() }));
    builder.run_with(false, |address, admin| {
        print_status("\nTry:");
        TOUR.iter()
            .for_each(|(path, what)| print_status(format_args!("  curl -iN http://{address}{path:<12} # {what}")));
        if let Some(admin) = admin.filter(|_| cfg!(feature = "console")) {
            print_status(format_args!("\nThen see each as a waterfall in the console: http://{admin}/"));
        }
    })
}
