//! The docs' configs are valid, and the cookbook's do what it says.

use std::path::Path;

use crate::support::*;

fn pages() -> Vec<(String, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let paths = std::fs::read_dir(root.join("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .chain([root.join("README.md")]);
    let pages = paths.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    pages.map(|path| (path.display().to_string(), std::fs::read_to_string(path).unwrap())).collect()
}

fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    page.split("```").skip(1).step_by(2).filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

#[test]
fn every_config_and_stub_in_the_docs_loads() {
    let folder = Folder::new()
        .with_certificates()
        .with("stubs/users/mappings/a.json", "{}")
        .with("fixtures/people.json", r#"{"ada": {}}"#);
    let folder = ["JWT_SECRET", "ADMIN_TOKEN", "PARTNER_KEY"]
        .into_iter()
        .fold(folder, |folder, name| folder.env(name, "0123456789abcdef0123456789abcdef"));
    let mut checked = 0;
    for (name, page) in pages() {
        for config in blocks(&page, "toml").into_iter().filter(|config| !config.starts_with("[dependencies]")) {
            folder.write("gateway.toml", config);
            let (passed, said) = folder.run("tom", "check");
            assert!(passed, "{name}: {said}");
            checked += 1;
        }
        for stub in blocks(&page, "yaml") {
            StubServer::start_in(folder.path())
                .unwrap()
                .add_text(stub)
                .unwrap_or_else(|error| panic!("{name}: {error}"));
        }
    }
    assert!(checked >= 12);
}

#[test]
fn every_link_in_the_docs_leads_to_a_file() {
    for (name, page) in pages() {
        for target in page
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split([')', '#']).next())
            .filter(|target| !target.is_empty() && !target.contains("://"))
        {
            assert!(Path::new(&name).with_file_name(target).exists(), "{name}: {target}");
        }
    }
}

/// Each recipe shows its upstreams' answers and its reply in a block of lines such as `GET /a -> [1]`.
#[test]
fn every_recipe_gives_the_reply_that_it_shows() {
    let cookbook = include_str!("../../docs/cookbook.md");
    let (configs, transcripts) = (blocks(cookbook, "toml"), blocks(cookbook, "text"));
    assert!(configs.len() >= 6 && configs.len() == transcripts.len());
    let hosts = regex::Regex::new(r"http://(\w+)\.internal").unwrap();
    for (config, transcript) in configs.into_iter().zip(transcripts) {
        let up = upstream([]).strict();
        let tom = serve(&hosts.replace_all(config, "$${UP}/$1"), &up);
        for (who, exchange) in transcript.lines().filter_map(|line| line.split_once(':')) {
            let (request, answer) =
                exchange.split_once("->").map(|(request, answer)| (request.trim(), answer.trim())).unwrap();
            let (method, target) = request.split_once(' ').unwrap();
            match who {
                "client" => assert_eq!(tom.send(request, &[], "").text(), answer),
                _ if answer == "500" => up.add(Stub::request(method, &format!("/{who}{target}")).status(500)).unwrap(),
                _ => up.add(Stub::request(method, &format!("/{who}{target}")).body(answer)).unwrap(),
            }
        }
        eventually("every upstream's line is used", || {
            up.get("/__admin/mappings/unmatched").json()["meta"]["total"] == 0
        });
    }
}
