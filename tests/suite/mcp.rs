//! Routes as tools.

use crate::{peers::run_script, support::*};

const LATEST: &str = "2026-07-28";

/// A tool that answers with what this path of the upstream gives.
fn tool(name: &str, endpoint: &str, path: &str, keys: &str) -> String {
    format!(
        "[mergers.{name}]\nendpoint = '{endpoint}'\ntool = true\ndescription = 'About {name}.'\nkind = 'only'\n{keys}\n\
         adapters.up = {{ host = '${{UP}}', path = '{path}' }}\n"
    )
}

fn order(keys: &str) -> String {
    tool("order", "GET /orders/{id}", "/orders/{id}?lang={query.lang?}", keys)
}

fn open(tools: &str) -> String {
    format!("[mcp]\n{tools}")
}

fn guarded(tools: &str) -> String {
    format!("{}[mcp]\nauth = 'users'\n{tools}", users("issuer = 'us'\ncookie = 's'\nquery = 't'"))
}

fn rpc(tom: &Tom, method: &str, mut params: Value, headers: &[&str]) -> Reply {
    params["_meta"] =
        json!({ "io.modelcontextprotocol/protocolVersion": LATEST, "io.modelcontextprotocol/clientCapabilities": {} });
    let mut all = vec![format!("MCP-Protocol-Version: {LATEST}"), format!("Mcp-Method: {method}")];
    all.extend(params["name"].as_str().map(|name| format!("Mcp-Name: {name}")));
    let all: Vec<_> = all.iter().map(String::as_str).chain(headers.iter().copied()).collect();
    tom.send("POST /mcp", &all, json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params }).to_string())
}

fn earlier_rpc(tom: &Tom, revision: &str, method: &str, params: Value) -> Reply {
    let message = json!({ "jsonrpc": "2.0", "id": "a", "method": method, "params": params });
    tom.send("POST /mcp", &[&format!("MCP-Protocol-Version: {revision}")], message.to_string())
}

fn call(tom: &Tom, name: &str, arguments: Value, headers: &[&str]) -> Value {
    rpc(tom, "tools/call", json!({ "name": name, "arguments": arguments }), headers).json()["result"].take()
}

fn list(tom: &Tom, headers: &[&str]) -> Value {
    rpc(tom, "tools/list", json!({}), headers).json()["result"].take()
}

fn names(tom: &Tom, headers: &[&str]) -> Vec<String> {
    list(tom, headers)["tools"].as_array().unwrap().iter().map(|tool| tool["name"].as_str().unwrap().into()).collect()
}

#[test]
fn an_object_is_the_result_as_text_and_as_data() {
    let up = upstream([any("/orders/7").body(r#"{"id":7}"#)]);
    let result = call(&serve(&open(&order("")), &up), "order", json!({ "id": 7, "lang": "nl" }), &[]);
    assert_eq!(result["content"], json!([{ "type": "text", "text": r#"{"id":7}"# }]));
    assert_eq!(result["structuredContent"], json!({ "id": 7 }));
    assert_eq!(result["resultType"], "complete");
    assert_eq!(calls(&up), ["GET /orders/7?lang=nl"]);
}

#[test]
fn other_json_goes_under_result_and_text_is_only_text() {
    let up = upstream([any("/orders/1").body("[1]"), any("/orders/2").body("two")]);
    let tom = serve(&open(&order("")), &up);
    assert_eq!(call(&tom, "order", json!({ "id": "1" }), &[])["structuredContent"], json!({ "result": [1] }));
    let text = call(&tom, "order", json!({ "id": "2" }), &[]);
    assert_eq!(text["content"][0]["text"], "two");
    assert_eq!(text.get("structuredContent"), None);
}

#[test]
fn another_status_is_an_error_with_the_replys_text() {
    let up = upstream([any("/orders/1").status(404).body("no such order")]);
    let result = call(&serve(&open(&order("")), &up), "order", json!({ "id": "1" }), &[]);
    assert_eq!(result["isError"], true);
    assert_eq!(result["content"][0]["text"], "no such order");
}

#[test]
fn the_list_has_the_arguments_that_the_route_reads() {
    let tom =
        on_echo(&open(&order("params.n = { type = 'integer', required = true }\nresponse_schema.type = 'array'")));
    let text = json!({ "type": "string" });
    let expected = json!({
        "name": "order",
        "description": "About order.",
        "annotations": { "readOnlyHint": true },
        "inputSchema": {
            "type": "object",
            "properties": { "id": text, "n": { "type": "integer" }, "lang": text },
            "required": ["id", "n"],
            "additionalProperties": false,
        },
        "outputSchema": { "type": "object", "properties": { "result": { "type": "array" } }, "required": ["result"] },
    });
    assert_eq!(list(&tom, &[])["tools"], json!([expected]));
}

#[test]
fn a_bodys_references_still_lead_to_their_schemas() {
    let body = json!({ "properties": { "a": { "$ref": "#/$defs/a" } }, "$defs": { "a": { "$ref": "sku.json#/it" } } });
    let folder = Folder::new().with("body.json", body.to_string()).with("sku.json", r#"{"it":{"type":"string"}}"#);
    let tom = folder.serve(&open(&tool("buy", "POST /buy", "/buy", "schema = 'body.json'")), &upstream([]), "");
    let schema = list(&tom, &[])["tools"][0]["inputSchema"].take();
    let follow = |from: &Value| schema.pointer(&from["$ref"].as_str().unwrap()[1..]).unwrap().clone();
    assert_eq!(follow(&follow(&schema["properties"]["body"]["properties"]["a"])), json!({ "type": "string" }));
}

#[test]
fn a_body_is_held_to_its_schema_and_goes_up_as_json() {
    let up = upstream([echo()]);
    let tom = serve(&open(&tool("buy", "POST /buy", "/buy", "schema.required = ['sku']")), &up);
    assert_eq!(call(&tom, "buy", json!({ "body": {} }), &[])["isError"], true);
    call(&tom, "buy", json!({ "body": { "sku": "a" } }), &[]);
    assert_eq!(calls(&up), ["POST /buy"]);
    assert_eq!(sent_body(&up, "/buy"), r#"{"sku":"a"}"#);
    assert_eq!(up.requests()[0].headers()["content-type"], "application/json");
}

#[test]
fn a_tools_write_is_undone_when_a_later_one_fails() {
    let up = upstream([echo(), any("/pay").status(500)]);
    let config = "[mergers.buy]\nendpoint = 'POST /buy'\ntool = true\ndescription = 'Buys.'\n\
        adapters.order = { host = '${UP}', path = '/order', undo.method = 'DELETE' }\n\
        adapters.pay = { host = '${UP}', path = '/pay', needs = 'order' }\n";
    assert_eq!(call(&serve(&open(config), &up), "buy", json!({}), &[])["isError"], true);
    assert_eq!(calls(&up), ["POST /order", "POST /pay", "DELETE /order"]);
}

#[test]
fn a_value_adds_no_segment_and_no_parameter() {
    let up = upstream([echo()]);
    call(&serve(&open(&order("")), &up), "order", json!({ "id": "a/b?c#", "lang": "x&admin=1" }), &[]);
    assert_eq!(calls(&up), ["GET /orders/a%2Fb%3Fc%23?lang=x%26admin%3D1"]);
}

#[test]
fn arguments_that_misfit_are_the_tools_error() {
    let up = upstream([echo()]);
    let tom = serve(&open(&order("params.n.maximum = 1")), &up);
    for arguments in [
        json!({}),
        json!({ "id": "" }),
        json!({ "id": ".." }),
        json!({ "id": "../admin" }),
        json!({ "id": ["1"] }),
        json!({ "id": "1", "lang": ["a", "b"] }),
        json!({ "id": "1", "admin": true }),
        json!({ "id": "1", "n": 2 }),
        json!({ "id": "1".repeat(70_000) }),
    ] {
        assert_eq!(call(&tom, "order", arguments.clone(), &[])["isError"], true, "{arguments:.80}");
    }
    assert_eq!(calls(&up), [""; 0]);
}

#[test]
fn an_argument_cannot_spell_its_way_past_another_routes_guard() {
    let up = upstream([echo()]);
    let others = says("export", "endpoint = 'GET /orders/export'\nauth = 'users'")
        + &says("latest", "endpoint = 'GET /orders/latest'");
    let tom = serve(&(users("") + &open(&order("")) + &others), &up);
    assert_eq!(call(&tom, "order", json!({ "id": "export" }), &[])["isError"], true);
    call(&tom, "order", json!({ "id": "latest" }), &[]);
    assert_eq!(calls(&up), ["GET /orders/latest"]);
}

#[test]
fn the_handshake_agrees_on_a_revision() {
    let tom = on_echo(&open(&order("")));
    for (wanted, agreed) in [("2025-06-18", "2025-06-18"), ("2025-11-25", "2025-11-25"), ("2024-11-05", "2025-11-25")] {
        let hello =
            json!({ "jsonrpc": "2.0", "id": 1, "method": "initialize", "params": { "protocolVersion": wanted } });
        assert_eq!(tom.post("/mcp", hello).json()["result"]["protocolVersion"], agreed);
    }
    assert_eq!(tom.post("/mcp", json!({ "jsonrpc": "2.0", "method": "notifications/initialized" })).status, 202);
}

#[test]
fn discovery_names_every_revision() {
    let result = rpc(&on_echo(&open(&order(""))), "server/discover", json!({}), &[]).json()["result"].take();
    assert_eq!(result["supportedVersions"], json!([LATEST, "2025-11-25", "2025-06-18"]));
}

#[test]
fn the_oldest_revision_has_a_protocol_error_for_a_missing_argument() {
    let reply = earlier_rpc(&on_echo(&open(&order(""))), "2025-06-18", "tools/call", json!({ "name": "order" }));
    assert_eq!(reply.json()["error"]["code"], -32602);
    assert_eq!(reply.json()["id"], "a");
}

#[test]
fn a_message_that_is_wrong_gets_the_protocols_error() {
    let tom = on_echo(&open(&order("")));
    let name_twice = ["Mcp-Name: other"];
    for (reply, status, code) in [
        (tom.post("/mcp", "{"), 400, -32700),
        (tom.post("/mcp", "[]"), 400, -32600),
        (tom.post("/mcp", r#"{"id":1,"method":"ping"}"#), 400, -32600),
        (tom.post("/mcp", r#"{"jsonrpc":"2.0","id":{},"method":"ping"}"#), 400, -32600),
        (earlier_rpc(&tom, "1999-01-01", "ping", json!({})), 400, -32022),
        (earlier_rpc(&tom, LATEST, "tools/list", json!({})), 400, -32602),
        (earlier_rpc(&tom, "2025-11-25", "prompts/list", json!({})), 200, -32601),
        (rpc(&tom, "prompts/list", json!({}), &[]), 404, -32601),
        (rpc(&tom, "tools/call", json!({ "name": "absent" }), &[]), 200, -32602),
        (rpc(&tom, "tools/call", json!({ "name": "order", "arguments": 1 }), &[]), 200, -32602),
        (rpc(&tom, "tools/call", json!({ "name": "order" }), &name_twice), 400, -32020),
    ] {
        assert_eq!(reply.json()["error"]["code"], code, "{}", reply.text());
        assert_eq!(reply.status, status, "{}", reply.text());
    }
}

#[test]
fn get_is_not_left_to_another_route() {
    let tom = on_echo(&(open(&order("")) + &says("rest", "endpoint = 'GET /{*rest}'")));
    assert_eq!(tom.get("/mcp").status, 405);
}

#[test]
fn only_the_urls_origin_and_those_of_cors_may_call() {
    let tom = on_echo(&format!("server.cors.origins = 'https://b.test'\n[mcp]\nurl = 'https://a.test'\n{}", order("")));
    let own_host = format!("http://{}", tom.address);
    for (origin, status) in [("https://a.test", 200), ("https://b.test", 200), ("null", 403), (&own_host, 403)] {
        assert_eq!(rpc(&tom, "tools/list", json!({}), &[&format!("Origin: {origin}")]).status, status, "{origin}");
    }
}

#[test]
fn a_401_leads_to_the_issuer_and_the_scopes() {
    let tom = on_echo(&guarded(&order("auth = 'users'\nscopes = 'read'")));
    let path = "/.well-known/oauth-protected-resource/mcp";
    let pointer = format!("resource_metadata=\"http://{}{path}\"", tom.address);
    let challenge = |headers: &[&str]| rpc(&tom, "tools/list", json!({}), headers).header("www-authenticate");
    assert_eq!(challenge(&[]), format!("Bearer {pointer}"));
    assert_eq!(challenge(&["Authorization: Bearer x"]), format!("Bearer error=\"invalid_token\", {pointer}"));
    let expected = json!({
        "resource": format!("http://{}/mcp", tom.address),
        "authorization_servers": ["us"],
        "scopes_supported": ["read"],
        "bearer_methods_supported": ["header"],
    });
    assert_eq!(tom.get(path).json(), expected);
}

#[test]
fn a_caller_sees_and_calls_only_what_its_roles_allow() {
    let tools = order("") + &tool("staff", "GET /staff", "/staff", "auth = 'users'\nroles = 'staff'");
    for config in [guarded(&tools), users("") + &open(&tools)] {
        let tom = on_echo(&config);
        let customer = caller(json!({}));
        assert_eq!(names(&tom, &[&customer]), ["order"]);
        assert_eq!(list(&tom, &[&customer])["cacheScope"], "private");
        assert_eq!(call(&tom, "staff", json!({}), &[&customer])["isError"], true);
        assert_eq!(names(&tom, &[&caller(json!({ "roles": ["staff"] }))]), ["order", "staff"]);
    }
}

#[test]
fn neither_a_cookie_nor_the_query_authenticates() {
    let token = Signer::secret().token(None, json!({}));
    let cookie = format!("Cookie: s={token}");
    let tom = on_echo(&guarded(&order("")));
    assert_eq!(rpc(&tom, "tools/list", json!({}), &[&cookie]).status, 401);
    assert_eq!(tom.post(&format!("/mcp?t={token}"), "{}").status, 401);
    let tom = on_echo(&(users("cookie = 's'") + &open(&order("auth = 'users'"))));
    assert_eq!(call(&tom, "order", json!({ "id": "1" }), &[&cookie])["isError"], true);
}

#[test]
fn the_callers_token_never_goes_up_even_from_a_nested_route() {
    let up = upstream([echo()]);
    let copies = "forward_credentials = true, headers.X-Copy = '{header.authorization?}', path =";
    let outer = "[mergers.outer]\nendpoint = 'GET /outer'\ntool = true\ndescription = 'Outer.'\n\
        adapters.order = { kind = 'route', path = '/orders/2' }\n";
    let tom = serve(&guarded(&(order("auth = 'users'").replace("path =", copies) + outer)), &up);
    call(&tom, "order", json!({ "id": "1" }), &[&caller(json!({}))]);
    call(&tom, "outer", json!({}), &[&caller(json!({}))]);
    assert_eq!(calls(&up), ["GET /orders/1", "GET /orders/2"]);
    for request in up.requests() {
        assert!(!format!("{:?}", request.headers()).contains("Bearer"), "{:?}", request.headers());
    }
}

#[test]
fn the_endpoints_api_key_never_goes_up() {
    let up = upstream([echo()]);
    let tom = serve(&format!("[auth.keys]\nkind = 'api_key'\nkeys = 'k'\n[mcp]\nauth = 'keys'\n{}", order("")), &up);
    call(&tom, "order", json!({ "id": "1" }), &["X-Api-Key: k"]);
    assert!(!up.requests()[0].headers().contains_key("x-api-key"));
}

#[test]
fn a_merger_that_is_not_enabled_is_no_tool() {
    assert_eq!(names(&on_echo(&open(&order("enabled = false"))), &[]), [""; 0]);
}

#[test]
fn a_reload_changes_the_tools() {
    let tom = on_echo(&open(&order("")));
    tom.reload(&open(&order("").replace("tool = true", "tool = 'renamed'")));
    assert_eq!(names(&tom, &[]), ["renamed"]);
}

#[test]
fn a_merger_that_cannot_be_a_tool_is_a_mistake() {
    let twin = tool("twin", "GET /twin", "/twin", "").replace("tool = true", "tool = 'order'");
    for (tools, word) in [
        (order("").replace("description = 'About order.'", ""), "`description`"),
        (order("").replace("GET ", "GET,PUT "), "one method"),
        (order("").replace("'GET /orders/{id}'", "['GET /a/{id}', 'GET /b/{id}']"), "one `endpoint`"),
        (order("").replace("tool = true", "tool = 'an order'"), "a tool's name"),
        (order("internal = true"), "`internal`"),
        (order("") + &twin, "of this name too"),
    ] {
        assert_refused(&open(&tools), &[word]);
    }
}

#[test]
fn a_wrong_key_of_the_table_is_a_mistake() {
    for (keys, word) in [("path = 'mcp'", "plain path"), ("url = 'a.test'", "whole URL"), ("auth = 'nobody'", "nobody")]
    {
        assert_refused(&format!("[mcp]\n{keys}\n{}", order("")), &[word]);
    }
}

#[test]
fn the_demo_offers_two_tools() {
    let tom = crate::cli::demo();
    assert_eq!(names(&tom, &[]), ["cart", "profile"]);
    assert_eq!(call(&tom, "profile", json!({ "id": 1 }), &[])["structuredContent"]["user"]["name"], "Ada");
}

#[test]
#[ignore = "needs Python's mcp"]
fn the_protocols_own_client_lists_and_calls_tools_with_and_without_a_token() {
    let tools = order("response_schema.type = 'string'")
        + &tool("own", "GET /own", "/of/{jwt.sub}", "auth = 'users'")
        + &tool("scoped", "GET /scoped", "/scoped", "auth = 'users'\nscopes = 'read'");
    let token = Signer::secret().token(None, json!({ "sub": "ada" }));
    let of_order = json!({ "result": "/orders/7" });
    let with_token = json!({ "order": of_order, "own": { "result": "/of/ada" }, "scoped": { "result": "/scoped" } });
    let without = json!({ "order": of_order, "own": "error" });
    for (config, token, results) in
        [(guarded(&tools), token, with_token), (users("") + &open(&tools), "".into(), without)]
    {
        let tom = on_echo(&config);
        for (mode, revision) in [("auto", LATEST), ("legacy", "2025-11-25")] {
            let arguments = [format!("http://{}/mcp", tom.address), mode.into(), token.clone()];
            let said: Value = serde_json::from_str(&run_script("python3", "mcp_client.py", &arguments)).unwrap();
            assert_eq!(said, json!({ "revision": revision, "results": results }));
        }
    }
}

#[test]
fn an_argument_does_not_get_round_a_route_that_matches_on_the_query() {
    let all = says("all", "endpoint = 'GET /orders'\nmatch.query.all = 'true'\nrequire = 'false'");
    let tom = on_echo(&open(&(all + &tool("orders", "GET /orders", "/orders?all={query.all?}", ""))));
    assert_eq!(call(&tom, "orders", json!({ "all": "true" }), &[])["isError"], true);
    assert_ne!(call(&tom, "orders", json!({ "all": "false" }), &[])["isError"], true);
}

#[test]
fn a_write_is_made_once_for_each_idempotency_key() {
    let up = upstream([echo()]);
    let tom = serve(&open(&tool("pay", "POST /pay", "/pay", "idempotency.required = true")), &up);
    assert_eq!(list(&tom, &[])["tools"][0]["inputSchema"]["required"], json!(["idempotency_key"]));
    for key in ["a", "a", "b"] {
        call(&tom, "pay", json!({ "idempotency_key": key }), &[]);
    }
    assert_eq!(calls(&up).len(), 2);
}

#[test]
fn an_idempotency_key_on_the_message_makes_no_replay() {
    let up = upstream([echo()]);
    let tom = serve(&open(&tool("pay", "POST /pay", "/pay", "idempotency = true")), &up);
    for _ in 0..2 {
        call(&tom, "pay", json!({}), &["Idempotency-Key: a"]);
    }
    assert_eq!(calls(&up).len(), 2);
}

#[test]
fn the_endpoints_rate_limit_counts_callers_whom_auth_refuses() {
    let tom = on_echo(&guarded(&format!("rate_limit = {{ requests = 1, per = '1h' }}\n{}", order(""))));
    assert_eq!(rpc(&tom, "tools/list", json!({}), &[]).status, 401);
    assert_eq!(rpc(&tom, "tools/list", json!({}), &[]).status, 429);
}

#[test]
fn the_endpoints_rate_limit_may_go_by_a_claim() {
    let limit = "rate_limit = { requests = 1, per = '1h', by = '{jwt.sub}' }";
    let tom = on_echo(&guarded(&format!("{limit}\n{}", order(""))));
    let status = |sub: &str| rpc(&tom, "tools/list", json!({}), &[&caller(json!({ "iss": "us", "sub": sub }))]).status;
    assert_eq!(["al", "al", "bo"].map(status), [200, 429, 200]);
}

#[test]
fn the_endpoint_judges_the_address_before_auth() {
    for keys in ["allow_ips = '10.0.0.0/8'", "deny_ips = '127.0.0.0/8'"] {
        let tom = on_echo(&guarded(&format!("{keys}\n{}", order(""))));
        assert_eq!(rpc(&tom, "tools/list", json!({}), &[]).status, 403, "{keys}");
    }
}
