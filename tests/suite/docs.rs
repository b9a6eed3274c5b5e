//! The docs' configs are valid, and their recipes and commands do what they say.

use std::path::Path;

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

/// A block whose first line is a comment with a name is a file of a walk-through, and is checked with its others.
fn file_name(block: &str) -> Option<&str> {
    block.lines().next()?.strip_prefix("# ").filter(|name| !name.contains(' '))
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

/// Writes a page's files and runs its commands, in order, on free ports.
fn follow(page: &str) {
    let (gateway, admin) = (free_address(), free_address());
    let on_free_ports =
        |text: &str| text.replace("localhost:8080", &gateway.to_string()).replace("127.0.0.1:8081", &admin.to_string());
    let binaries = Path::new(env!("CARGO_BIN_EXE_tom")).parent().unwrap().display();
    let folder = Folder::new().env("PATH", format!("{binaries}:{}", std::env::var("PATH").unwrap()));
    let (mut server, mut commands) = (None, 0);
    for (language, block) in page.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n')) {
        if language != "console" {
            file_name(block).inspect(|name| folder.write(name, on_free_ports(block)));
            continue;
        }
        for step in format!("\n{block}").split("\n$ ").skip(1) {
            let (command, expected) = step.split_once('\n').unwrap_or((step, ""));
            commands += 1;
            if let Some(flags) = command.strip_prefix("tom serve") {
                let mut serve = folder.command("tom", &format!("serve {flags} --listen {gateway}"));
                server = Some(Process::listening(serve.stderr(std::process::Stdio::null()), gateway));
                continue;
            }
            // A saved file takes a moment to be reloaded.
            eventually(step, || {
                let output = folder
                    .command("bash", "-c")
                    .arg(format!("exec 2>&1; {}", on_free_ports(command)))
                    .output()
                    .unwrap();
                let said = String::from_utf8_lossy(&output.stdout).replace('\r', "");
                println!("$ {command}\n{said}");
                let is_loaded = !command.ends_with("> token") || folder.read("token").starts_with("eyJ");
                is_loaded && said.trim() == expected.trim()
            });
        }
    }
    drop(server);
    assert!(commands > 0);
}

#[test]
#[ignore = "needs bash and curl"]
fn the_tutorials_commands_print_what_it_shows() {
    follow(include_str!("../../docs/tutorial.md"));
}

#[test]
#[ignore = "needs bash"]
fn check_and_test_print_what_their_page_shows() {
    follow(include_str!("../../docs/testing.md"));
}

/// Each recipe shows its upstreams' answers and its reply in a block of lines such as `GET /a -> [1]`.
#[test]
fn every_recipe_gives_the_reply_that_it_shows() {
    let cookbook = include_str!("../../docs/cookbook.md");
    let (configs, transcripts) = (blocks(cookbook, "toml"), blocks(cookbook, "text"));
    assert!(configs.len() >= 6 && configs.len() == transcripts.len());
    let hosts = regex::Regex::new(r"http://(\w+)\.internal").unwrap();
    let lines = regex::Regex::new(concat!(
        r"^(?<who>\w+)(\((?<subject>\w+)(, (?<role>\w+))?\))?(\[(?<key>\w+)\])?: +",
        r"(?<method>\w+) (?<target>\S+) +(?<body>\S*) *-> (?<status>\d{3})? ?(?<answer>.*)$",
    ))
    .unwrap();
    for (config, transcript) in configs.into_iter().zip(transcripts) {
        let up = upstream([]).strict();
        let config = config
            .replace("${JWT_SECRET}", SECRET)
            .replace("${STORE_SECRET}", SECRET)
            .replace("${ISSUER}", &format!("http://{}", free_address()))
            .replace("${CLIENT_SECRET}", "secret");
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
            let key = format!("Idempotency-Key: {}", part("key"));
            let mut headers = if part("subject").is_empty() { vec![] } else { vec![token.as_str()] };
            if !part("key").is_empty() {
                headers.push(&key);
            }
            let reply = tom.send(&format!("{method} {target}"), &headers, part("body"));
            assert_eq!(reply.status, status, "{line}: {}", reply.text());
            assert!(answer.is_empty() || reply.text() == answer, "{line}: {}", reply.text());
        }
        eventually("every upstream's line is used", || {
            up.get("/__admin/mappings/unmatched").json()["meta"]["total"] == 0
        });
    }
}
