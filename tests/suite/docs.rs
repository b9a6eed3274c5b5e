//! The docs' configs are valid, and their recipes and commands do what they say.

use std::{collections::HashMap, net::SocketAddr, path::Path, process::Stdio};

use crate::support::*;

fn pages() -> Vec<(String, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let paths = ["docs", "docs/reference"]
        .into_iter()
        .flat_map(|folder| root.join(folder).read_dir().unwrap())
        .map(|entry| entry.unwrap().path())
        .chain([root.join("README.md")]);
    let pages = paths.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    pages.map(|path| (path.display().to_string(), std::fs::read_to_string(path).unwrap())).collect()
}

fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    page.split("```").skip(1).step_by(2).filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

fn page(name: &str) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs").join(name)).unwrap()
}

/// Ends the first line of a block that is only an addition to its file.
const ADDITION: &str = ", after the endpoint";

/// A block whose first line is a comment with a name is a file of a walk-through, and is checked with its others.
fn file_name(block: &str) -> Option<&str> {
    let line = block.lines().next()?;
    let name = line.strip_prefix("# ").or_else(|| line.strip_prefix("<!-- "))?;
    let name = name.trim_end_matches(" -->").trim_end_matches(ADDITION);
    if name.contains(' ') { None } else { Some(name) }
}

#[test]
fn every_config_and_stub_in_the_docs_loads() {
    let folder = Folder::new()
        .with_certificates()
        .with("dist/index.html", "")
        .with("dist/assets/app.js", "")
        .with("stubs/users/mappings/a.json", "{}")
        .with("fixtures/people.json", r#"{"ada": {}}"#);
    let folder = ["JWT_SECRET", "ADMIN_TOKEN", "PARTNER_KEY", "CLIENT_SECRET", "STORE_SECRET"]
        .into_iter()
        .fold(folder, |folder, name| folder.env(name, "0123456789abcdef0123456789abcdef"));
    let folder = folder.env("ISSUER", "http://localhost:1");
    let mut checked = 0;
    for (name, page) in pages() {
        for config in blocks(&page, "toml")
            .into_iter()
            .filter(|config| !config.starts_with("[dependencies]") && file_name(config).is_none())
        {
            // A config with no merger gets a warning.
            folder.write("gateway.toml", format!("{config}[mergers.last]\nendpoint = 'GET /last'\nkind = 'static'\n"));
            let (passed, said) = folder.run("tom", "check --strict");
            assert!(passed, "{name}: {said}");
            checked += 1;
        }
        for stub in blocks(&page, "yaml").into_iter().filter(|stub| file_name(stub).is_none()) {
            StubServer::start_in(folder.path())
                .unwrap()
                .add_text(stub)
                .unwrap_or_else(|error| panic!("{name}: {error}"));
        }
    }
    assert!(checked >= 12);
}

#[test]
fn every_example_in_the_reference_sets_its_rows_key() {
    let row = regex::Regex::new(r"(?m)^\| `(\w+)` \|.* \|.* \| `(.+ = .+)` \|$").unwrap();
    let text: String = pages().into_iter().map(|(_, page)| page).collect();
    for (_, [key, example]) in row.captures_iter(&text).map(|row| row.extract()) {
        let table: toml::Table =
            example.replace("\\|", "|").parse().unwrap_or_else(|error| panic!("{example}: {error}"));
        assert!(table.contains_key(key), "{example}");
    }
    assert!(row.find_iter(&text).count() > 150);
}

#[test]
fn every_link_in_the_docs_leads_to_a_file_and_its_heading() {
    let anchor =
        |heading: &str| heading.trim_start_matches(['#', ' ']).to_lowercase().replace(' ', "-").replace(['`', ','], "");
    for (name, page) in pages() {
        let links = page.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let path = if file.is_empty() { name.clone().into() } else { Path::new(&name).with_file_name(file) };
            assert!(path.exists(), "{name}: {link}");
            let has_heading = |text: String| text.lines().any(|line| line.starts_with('#') && anchor(line) == heading);
            assert!(heading.is_empty() || has_heading(std::fs::read_to_string(path).unwrap()), "{name}: {link}");
        }
    }
}

/// Someone who writes a page's files and runs its commands, in order, on free ports.
struct Reader {
    /// Declared first, so that they stop before their folder goes.
    servers: HashMap<SocketAddr, Process>,
    folder: Folder,
    gateway: SocketAddr,
    admin: SocketAddr,
    issuer: SocketAddr,
}

impl Reader {
    fn follow(page: &str) -> Self {
        let binaries = Path::new(env!("CARGO_BIN_EXE_tom")).parent().unwrap().display();
        let mut reader = Self {
            servers: HashMap::new(),
            folder: Folder::new().env("PATH", format!("{binaries}:{}", std::env::var("PATH").unwrap())),
            gateway: free_address(),
            admin: free_address(),
            issuer: free_address(),
        };
        let page = reader.on_free_ports(page);
        assert!(!blocks(&page, "console").is_empty());
        for (language, block) in page.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n')) {
            if language == "console" {
                for step in format!("\n{block}").split("\n$ ").skip(1) {
                    reader.run(step);
                }
            } else if let Some(name) = file_name(block) {
                reader.save(name, block);
            }
        }
        reader
    }

    fn on_free_ports(&self, page: &str) -> String {
        let ports = regex::Regex::new(r":(8080|8443|8081|9000)\b").unwrap();
        let free = |found: &regex::Captures<'_>| match &found[1] {
            "8081" => format!(":{}", self.admin.port()),
            "9000" => format!(":{}", self.issuer.port()),
            _ => format!(":{}", self.gateway.port()),
        };
        ports.replace_all(page, free).into_owned()
    }

    fn save(&self, name: &str, block: &str) {
        let (comment, addition) = block.split_once('\n').unwrap();
        if !comment.ends_with(ADDITION) {
            self.folder.write(name, block);
            return;
        }
        let text = self.folder.read(name);
        let endpoint = text.split_inclusive('\n').find(|line| line.starts_with("endpoint")).unwrap();
        self.folder.write(name, text.replace(endpoint, &format!("{endpoint}{addition}")));
    }

    fn run(&mut self, step: &str) {
        let (command, expected) = step.split_once('\n').unwrap_or((step, ""));
        if let Some(flags) = command.strip_prefix("tom serve") {
            self.serve(flags);
            return;
        }
        // A saved file takes a moment to be reloaded.
        eventually(step, || {
            let output = self.folder.command("bash", "-c").arg(format!("exec 2>&1; {command}")).output().unwrap();
            let said = String::from_utf8_lossy(&output.stdout).replace('\r', "");
            println!("$ {command}\n{said}");
            said.trim() == expected.trim()
        });
    }

    /// Takes the place of any server that has the same address.
    fn serve(&mut self, flags: &str) {
        let (flags, address) = match flags.split_once(" --listen ") {
            Some((flags, address)) => (flags, address.parse().unwrap()),
            None => (flags, self.gateway),
        };
        self.servers.remove(&address);
        let mut serve = self.folder.command("tom", &format!("serve {flags} --listen {address}"));
        self.servers.insert(address, Process::listening(serve.stderr(Stdio::null()), address));
    }
}

#[test]
#[ignore = "needs bash, curl and openssl"]
fn the_tutorials_commands_print_what_it_shows() {
    Reader::follow(&page("tutorial.md"));
}

#[test]
#[ignore = "needs bash, curl, openssl, Chromium and `npm ci`"]
fn the_tutorials_app_logs_in_and_pays_once_in_a_browser() {
    let reader = Reader::follow(&page("tutorial.md"));
    let output = std::process::Command::new("node")
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/peers/tutorial.js"))
        .arg(format!("https://localhost:{}", reader.gateway.port()))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
#[ignore = "needs bash"]
fn check_and_test_print_what_their_page_shows() {
    Reader::follow(&page("testing.md"));
}

/// Each recipe shows its upstreams' answers and its reply in a block of lines such as `GET /a -> [1]`.
#[test]
fn every_recipe_gives_the_reply_that_it_shows() {
    let cookbook = page("cookbook.md");
    let configs = blocks(&cookbook, "toml");
    let transcripts = blocks(&cookbook, "text");
    assert!(configs.len() >= 6 && configs.len() == transcripts.len());
    let hosts = regex::Regex::new(r"http://(\w+)\.internal").unwrap();
    let lines = regex::Regex::new(concat!(
        r"^(?<who>\w+)(\((?<subject>\w+)(, (?<role>\w+))?\))?: +",
        r"(?<method>\w+) (?<target>\S+) +(?<body>\S*) *-> (?<status>\d{3})? ?(?<answer>.*)$",
    ))
    .unwrap();
    for (config, transcript) in configs.into_iter().zip(transcripts) {
        let up = upstream([]).strict();
        let config = config.replace("${JWT_SECRET}", SECRET);
        let tom = serve(&hosts.replace_all(&config, "$${UP}/$1"), &up);
        for line in transcript.lines() {
            let found = lines.captures(line).unwrap_or_else(|| panic!("{line}"));
            let part = |name: &str| found.name(name).map_or("", |part| part.as_str());
            let (who, method, target, answer) = (part("who"), part("method"), part("target"), part("answer"));
            let status = part("status").parse().unwrap_or(200);
            if who != "client" {
                up.add(Stub::request(method, &format!("/{who}{target}")).status(status).body(answer)).unwrap();
                continue;
            }
            let token = caller(json!({"sub": part("subject"), "roles": [part("role")]}));
            let headers = if part("subject").is_empty() { vec![] } else { vec![token.as_str()] };
            let reply = tom.send(&format!("{method} {target}"), &headers, part("body"));
            assert_eq!(reply.status, status, "{line}: {}", reply.text());
            assert!(answer.is_empty() || reply.text() == answer, "{line}: {}", reply.text());
        }
        eventually("every upstream's line is used", || {
            up.get("/__admin/mappings/unmatched").json()["meta"]["total"] == 0
        });
    }
}
