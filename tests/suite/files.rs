//! The `files` merger.

use std::{fs, io::Read};

use crate::support::*;

const APP: &str = "[mergers.app]\nendpoint = 'GET /{*path}'\nkind = 'files'\nroot = 'dist'\n";
const PAGE: &str = "Accept: text/html,*/*;q=0.8";
/// Longer than a file takes to be kept in memory.
const SETTLED_MS: u64 = 1100;

fn site() -> Folder {
    Folder::new()
        .with("secret.txt", "outside")
        .with("dist/index.html", "home")
        .with("dist/help/index.html", "help")
        .with("dist/js/app.js", "script")
        .with("dist/digits.txt", "0123456789")
        .with("dist/.env", "hidden")
}

fn start(folder: Folder, config: &str) -> Tom {
    folder.with("gateway.toml", config).start("serve --listen 127.0.0.1:0")
}

fn large() -> Vec<u8> {
    (0..3_000_000_u32).map(|at| (at % 251) as u8).collect()
}

#[test]
fn a_file_has_the_type_of_its_extension() {
    let tom = start(site().with("dist/a b.CSS", "p{}").with("dist/data", "?"), APP);
    assert_eq!(tom.get("/js/app.js?v=1").header("content-type"), "text/javascript; charset=utf-8");
    assert_eq!(tom.get("/a%20b.CSS").header("content-type"), "text/css; charset=utf-8");
    assert_eq!(tom.get("/data").header("content-type"), "application/octet-stream");
}

#[test]
fn the_file_is_named_by_the_rest_or_else_by_the_path() {
    let config = "[mergers.app]\nendpoint = ['GET /app/{*file}', 'GET /digits.txt']\nkind = 'files'\nroot = 'dist'\n\
        [mergers.old]\nroute = '^/old(?<rest>/.*)'\nkind = 'files'\nroot = 'dist'";
    let tom = start(site(), config);
    assert_eq!(tom.get("/app/js/app.js").text(), "script");
    assert_eq!(tom.get("/digits.txt").text(), "0123456789");
    assert_eq!(tom.get("/old/help/").text(), "help");
}

#[test]
fn a_folder_answers_with_its_index_and_is_never_listed() {
    let tom = start(site(), APP);
    assert_eq!(tom.get("/").text(), "home");
    assert_eq!(tom.get("/help/").text(), "help");
    assert_eq!(tom.get("/js/").status, 404);
}

#[test]
fn a_folder_without_its_slash_is_redirected() {
    let tom = start(site(), &APP.replace("/{*", "/app/{*"));
    let reply = tom.get("/app/help?a=1");
    assert_eq!(reply.status, 308);
    assert_eq!(reply.header("location"), "/app/help/?a=1");
    assert_eq!(tom.get("/app").header("location"), "/app/");
}

#[test]
fn no_spelling_of_a_path_leaves_the_root_or_reaches_a_dot_file() {
    let folder = site();
    let absolute = format!("/{}/secret.txt", folder.path().display());
    let tom = start(folder, &format!("server.merge_slashes = false\n{APP}fallback = 'index.html'"));
    let spellings = ["/../secret.txt", "/%2e%2e/secret.txt", "/js/..%2f..%2fsecret.txt", "/..%5csecret.txt", &absolute];
    let hidden = ["/.env", "/%2eenv", "/js%2Fapp.js", "//help", "/\\help", "/digits.txt%00"];
    for path in spellings.into_iter().chain(hidden) {
        assert!(matches!(tom.get_with(path, PAGE).status, 400 | 404), "{path}");
    }
}

#[test]
fn a_name_that_no_file_can_have_is_not_found() {
    let tom = start(site(), APP);
    for path in [&format!("/{}", "a".repeat(5000)), "/digits.txt/", "/digits.txt/a", "/%ff"] {
        assert_eq!(tom.get(path).status, 404, "{path}");
    }
}

#[test]
fn well_known_is_the_one_dot_name_that_is_served() {
    let tom = start(site().with("dist/.well-known/a.txt", "known").with("dist/.well-known/.b", "hidden"), APP);
    assert_eq!(tom.get("/.well-known/a.txt").text(), "known");
    assert_eq!(tom.get("/.well-known/.b").status, 404);
}

#[test]
#[cfg(unix)]
fn a_link_is_followed_only_to_what_is_served_anyway() {
    let folder = site();
    let links = [
        ("digits.txt", "inside"),
        ("../secret.txt", "outside"),
        ("../secret.txt", "digits.txt.gz"),
        ("..", "up"),
        (".env", "env"),
        ("circle", "circle"),
    ];
    for (target, name) in links {
        std::os::unix::fs::symlink(target, folder.path().join("dist").join(name)).unwrap();
    }
    let tom = start(folder, APP);
    assert_eq!(tom.get_with("/inside", "Accept-Encoding: gzip").text(), "0123456789");
    assert_eq!(tom.get_with("/digits.txt", "Accept-Encoding: gzip").text(), "0123456789");
    for path in ["/outside", "/up", "/up/secret.txt", "/env", "/circle"] {
        assert_eq!(tom.get(path).status, 404, "{path}");
    }
}

#[test]
#[cfg(unix)]
fn a_named_pipe_is_not_opened() {
    let folder = site();
    assert!(folder.run("mkfifo", "dist/pipe").0);
    assert_eq!(start(folder, APP).get("/pipe").status, 404);
}

#[test]
#[cfg(unix)]
fn a_root_that_is_swapped_by_a_link_shows_in_the_next_request() {
    let folder = Folder::new().with("one/index.html", "one").with("two/index.html", "two");
    std::os::unix::fs::symlink("one", folder.path().join("dist")).unwrap();
    std::os::unix::fs::symlink("two", folder.path().join("next")).unwrap();
    let tom = start(folder, APP);
    std::thread::sleep(ms(SETTLED_MS));
    let known = format!("If-None-Match: {}", tom.get("/").header("etag"));
    fs::rename(tom.folder.path().join("next"), tom.folder.path().join("dist")).unwrap();
    assert_eq!(tom.get_with("/", &known).text(), "two");
}

#[test]
fn a_change_to_a_kept_file_shows_in_the_next_request() {
    let tom = start(site(), APP);
    std::thread::sleep(ms(SETTLED_MS));
    assert_eq!(tom.get("/").text(), "home");
    assert_eq!(tom.get("/").text(), "home");
    for content in ["HOME", "Home"] {
        tom.folder.write("dist/index.html", content);
        assert_eq!(tom.get("/").text(), content);
    }
    fs::remove_file(tom.folder.path().join("dist/index.html")).unwrap();
    assert_eq!(tom.get("/").status, 404);
}

#[test]
fn conditions_are_judged_by_the_tag_before_the_date() {
    let tom = start(site(), APP);
    let first = tom.get("/digits.txt");
    let tag = first.header("etag");
    let since = format!("If-Modified-Since: {}", first.header("last-modified"));
    let status = |headers: &[&str]| tom.send("GET /digits.txt", headers, "").status;
    assert_eq!(status(&[&format!("If-None-Match: \"other\", W/{tag}")]), 304);
    assert_eq!(status(&[&since]), 304);
    assert_eq!(status(&[&since, "If-None-Match: \"other\""]), 200);
    assert_eq!(status(&[&format!("If-Match: {tag}")]), 200);
    assert_eq!(status(&["If-Match: \"other\""]), 412);
    assert_eq!(status(&["If-Unmodified-Since: Sat, 01 Jan 2000 00:00:00 GMT"]), 412);
}

#[test]
fn a_range_gets_its_part() {
    let tom = start(site(), APP);
    for (span, part) in [("2-4", "234"), ("-3", "789"), ("8-", "89"), ("8-99999999999999999999999", "89")] {
        let reply = tom.get_with("/digits.txt", &format!("Range: bytes={span}"));
        assert_eq!(reply.status, 206, "{span}");
        assert_eq!(reply.text(), part);
    }
    assert_eq!(tom.get_with("/digits.txt", "Range: bytes=2-4").header("content-range"), "bytes 2-4/10");
}

#[test]
fn a_range_beyond_the_end_is_refused_with_the_size() {
    let reply = start(site(), APP).get_with("/digits.txt", "Range: bytes=10-");
    assert_eq!(reply.status, 416);
    assert_eq!(reply.header("content-range"), "bytes */10");
}

#[test]
fn a_range_that_cannot_be_honoured_gets_the_whole_file() {
    let tom = start(site(), APP);
    for headers in [&["Range: bytes=0-1,4-5"][..], &["Range: bytes=4-2"], &["Range: bytes=0-1", "If-Range: \"old\""]] {
        assert_eq!(tom.send("GET /digits.txt", headers, "").text(), "0123456789", "{headers:?}");
    }
}

#[test]
fn a_large_file_comes_whole_or_in_part() {
    let content = large();
    let tom = start(site().with("dist/large", &content), APP);
    assert!(tom.get("/large").body == content);
    assert!(tom.get_with("/large", "Range: bytes=100000-299999").body == content[100_000..300_000]);
}

#[test]
fn a_large_file_is_not_limited_by_the_memory_for_bodies() {
    let limits = "server = { max_buffered = '1MiB', max_body = '1MiB', max_response = '1MiB' }\n";
    let tom = start(site().with("dist/large", large()), &format!("{limits}{APP}"));
    assert_eq!(tom.get("/large").body.len(), 3_000_000);
}

#[test]
fn a_file_that_shrinks_while_it_is_sent_breaks_the_reply_off() {
    let tom = start(site(), APP);
    let file = fs::File::create(tom.folder.path().join("dist/huge")).unwrap();
    file.set_len(1 << 30).unwrap();
    let mut stream = tom.open(b"GET /huge HTTP/1.1\r\nHost: x\r\n\r\n");
    read_until(&mut stream, "\r\n\r\n");
    file.set_len(0).unwrap();
    assert!(stream.read_to_end(&mut Vec::new()).unwrap() < 1 << 30);
}

#[test]
fn head_gives_the_size_and_no_body() {
    let tom = start(site().with("dist/large", large()).with("dist/empty", ""), APP);
    for (name, size) in [("digits.txt", "10"), ("large", "3000000"), ("empty", "0")] {
        let reply = tom.send(&format!("HEAD /{name}"), &[], "");
        assert_eq!(reply.header("content-length"), size);
        assert_eq!(reply.text(), "");
    }
}

#[test]
fn a_twin_goes_to_a_client_that_prefers_its_coding() {
    let tom = start(site().with("dist/js/app.js.br", "br").with("dist/js/app.js.gz", "gzip"), APP);
    for (accepted, coding) in [("gzip, br", "br"), ("gzip", "gzip"), ("br;q=0.5, gzip", "gzip"), ("br;q=0, *", "gzip")]
    {
        let reply = tom.get_with("/js/app.js", &format!("Accept-Encoding: {accepted}"));
        assert_eq!(reply.text(), coding, "{accepted}");
        assert_eq!(reply.header("content-encoding"), coding);
        assert_eq!(reply.header("content-type"), "text/javascript; charset=utf-8");
    }
    let plain = tom.get_with("/js/app.js", "Accept-Encoding: gzip;q=0");
    assert_eq!(plain.text(), "script");
    assert_eq!(plain.header("vary"), "accept-encoding");
}

#[test]
fn the_fallback_answers_only_a_request_for_a_page() {
    let tom = start(site(), &format!("{APP}fallback = 'index.html'"));
    let page = tom.get_with("/orders/7", PAGE);
    assert_eq!(page.text(), "home");
    assert_eq!(page.header("vary"), "accept, accept-encoding");
    for accept in ["Accept: */*", "Accept: text/*", "Accept: text/html;q=0"] {
        assert_eq!(tom.get_with("/old.js", accept).status, 404, "{accept}");
    }
}

#[test]
fn html_alone_is_checked_at_each_use() {
    let tom = start(site(), APP);
    assert_eq!(tom.get("/").header("cache-control"), "no-cache");
    assert_eq!(tom.get("/js/app.js").header("cache-control"), "");
}

#[test]
fn guards_and_headers_apply() {
    let tom = start(site(), &format!("{}{APP}auth = 'users'\nheaders.X-Frame-Options = 'DENY'", users("")));
    assert_eq!(tom.get("/digits.txt").status, 401);
    let reply = tom.get_with("/digits.txt", &caller(json!({ "sub": "ada" })));
    assert_eq!(reply.header("x-frame-options"), "DENY");
    assert_eq!(reply.header("cache-control"), "private");
}

#[test]
fn a_write_is_refused() {
    let reply = start(site(), &APP.replace("GET", "*")).post("/digits.txt", "");
    assert_eq!(reply.status, 405);
    assert_eq!(reply.header("allow"), "GET, HEAD");
}

#[test]
fn a_missing_root_or_fallback_is_a_mistake() {
    assert_refused(APP, &["root", "there is no folder"]);
    assert_refused(&APP.replace("root = 'dist'", ""), &["`root` is required"]);
    for name in ["missing.html", "../secret.txt", ".env", "help"] {
        site().assert_refuses(&format!("{APP}fallback = '{name}'"), &["fallback", "there is no file"]);
    }
}

#[test]
fn an_open_app_beside_a_guarded_write_is_no_cause_for_a_warning() {
    let config = format!("{}{APP}{}", users(""), says("pay", "endpoint = 'POST /pay'\nauth = 'users'"));
    let (passed, said) = site().with("gateway.toml", config).run("tom", "check --strict");
    assert!(passed, "{said}");
}

#[test]
fn a_config_test_can_ask_for_a_file() {
    let test = "[[test]]\nname = 'home'\nrequest = { path = '/data.json' }\nexpect = { status = 200, json = [1] }";
    let folder = site().with("dist/data.json", "[1]").with("gateway.toml", APP).with("gateway.test.toml", test);
    let (passed, said) = folder.run("tom", "test");
    assert!(passed, "{said}");
}

#[test]
fn another_spelling_does_not_get_round_an_earlier_route() {
    let staff = says("staff", "endpoint = ['GET /@staff/{*rest}', 'GET /a%2Bb/{*rest}']\nrequire = 'false'");
    let folder = site().with("dist/@staff/pay", "pay").with("dist/a+b/pay", "pay").with("dist/@all/news", "news");
    let tom = start(folder, &(staff + APP));
    assert_eq!(tom.get("/%40staff/pay").status, 400);
    assert_eq!(tom.get("/a+b/pay").status, 400);
    assert_eq!(tom.get("/%40all/news").text(), "news");
}
