//! The values behave as jaq's own do, and no program gets past its budget.

use std::{
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use jaq_core::{
    Ctx, Vars,
    data::JustLut,
    load::{Arena, File, Loader},
};

use super::*;

fn limits() -> Limits {
    let deadline = Instant::now() + Duration::from_secs(600);
    let borrowed_by_all = Box::leak(Box::default());
    Limits { steps: 300_000, memory: 2 << 20, borrowed_by_all, string: 1 << 20, stack: 512 << 10, deadline }
}

fn run_within(limits: Limits, program: &Program, input: &str) -> Result<Json> {
    budget::within(limits, || program.evaluate(Json::new(input.to_owned())?, &[], 1 << 20))?
}

fn run(program: &str, input: &str) -> Result<Json> {
    run_within(limits(), &Program::compile(program, &[]).unwrap(), input)
}

#[track_caller]
fn assert_stopped(programs: &[&str], limit: &str) {
    for program in programs {
        let error = run(&format!("try ({program}) catch 0"), "1000000000000").expect_err(program);
        assert!(error.message().contains(limit), "{program}: {error}");
    }
}

#[test]
fn an_endless_program_runs_out_of_steps() {
    let doubled = "reduce range(60) as $i (0; [., .])";
    let on_a_huge_tree = [". == .", "[., .] | sort", "[., 1] - [.]", "contains(.)", "last(..)"];
    let on_a_huge_tree = on_a_huge_tree.map(|rest| format!("{doubled} | {rest}"));
    assert_stopped(&on_a_huge_tree.each_ref().map(String::as_str), "steps");
    let loops =
        ["last(range(.))", "last(repeat(1))", "def f: f; f", "jn(2000000000; 1)", "first(skip(.; range(0; infinite)))"];
    assert_stopped(&loops, "steps");
    assert_stopped(&[r#""a" * 5000 | test("(a?){900}b")"#], "steps");
}

#[test]
fn a_growing_value_runs_out_of_memory() {
    let limits = Limits { steps: u64::MAX, ..limits() };
    let programs = [
        "[range(.)]",
        "reduce range(.) as $i ([1]; . + .)",
        "reduce range(.) as $i ({}; .[$i | tostring] = 1)",
        "[range(.) | \"x\" * 100000]",
        "null | .[100000000] = 1",
        "[1, 2] | sort_by(range(1e12))",
        "last(recurse(. + 1, . + 2))",
        "\"x\" * 900000 | explode",
        "\"x\" * 100000 | [match(\"\"; \"g\")]",
    ];
    for program in programs {
        let error = run_within(limits, &Program::compile(program, &[]).unwrap(), "1000000000000").unwrap_err();
        assert!(
            error.message().contains("needs more than") || error.message().contains("deeply"),
            "{program}: {error}"
        );
    }
}

#[test]
fn one_string_has_a_limit() {
    let programs =
        [r#""x" * ."#, r#""x" * (. * .)"#, r#"reduce range(99) as $i ("x"; . + .)"#, r#"0 | strftime("%9Y" * 9999)"#];
    assert_stopped(&programs, "a string of more than");
}

#[test]
fn an_integer_may_not_grow_without_end() {
    assert_stopped(&["reduce range(99) as $i (.; . * .)", r#""7" * 2000 | tonumber + 1"#], "1000 digits");
}

#[test]
fn a_huge_integer_passes_through_with_its_digits() {
    let digits = "7".repeat(50_000);
    assert_eq!(run(".n", &format!(r#"{{"n": {digits}}}"#)).unwrap().to_string(), digits);
}

#[test]
fn a_deep_value_is_built_and_dropped_within_the_stack() {
    let limits = Limits { steps: u64::MAX, memory: 1 << 30, ..limits() };
    let outcome = |rest: &str| {
        let program = Program::compile(&format!("reduce range(50000) as $i (0; [.]) | {rest}"), &[]).unwrap();
        run_within(limits, &program, "null").map_or_else(|error| error.message().to_owned(), |json| json.to_string())
    };
    assert_eq!(outcome("length"), "1");
    assert_eq!(["tojson", ". == .", "last(..)"].map(outcome), ["the jq program recurses too deeply"; 3]);
}

#[test]
fn a_program_stops_at_its_deadline() {
    let limits = Limits { steps: u64::MAX, deadline: Instant::now(), ..limits() };
    let error = run_within(limits, &Program::compile("last(range(1e18))", &[]).unwrap(), "null").unwrap_err();
    assert_eq!(error.kind(), crate::ErrorKind::Timeout);
}

#[test]
fn half_a_surrogate_pair_is_read_as_a_replacement_character() {
    assert_eq!(run(".text", r#"{"text": "cut \ud83d"}"#).unwrap(), Json::string("cut \u{fffd}"));
}

#[test]
fn what_a_program_does_not_read_is_not_parsed() {
    let input = format!(r#"{{"id": 7, "rows": [{}0]}}"#, "[1,2],".repeat(100_000));
    assert_eq!(run(".id", &input).unwrap().to_string(), "7");
}

#[test]
fn operations_agree_with_jaqs_own_values() {
    let values = [
        "null",
        "true",
        "0",
        "-2",
        "1",
        "3",
        "1.50",
        "-1e2",
        "9223372036854775807",
        "-123456789012345678901234",
        r#""""#,
        r#""a""#,
        r#""é,a,\n😀a""#,
        r#""[1]""#,
        "[]",
        "[1]",
        "[3,1,[1],1,null]",
        r#"["a","é"]"#,
        "{}",
        r#"{"a":1,"b":{"c":2}}"#,
        r#"{"b":{"d":1},"a":1,"a":[2]}"#,
        r#"{"start":1,"end":-1}"#,
    ];
    // Where jaq differs from jq, `cases.txt` has jq's values.
    let programs = r#"$a + $b; $a - $b; -$a; $a < $b; $a == $b; $a | .[]? |= $b; $a | arrays | .[1:2] = $b
        [$a, $b] | map(strings) | .[0] / .[1]; $a | objects | .[$b | strings]; $a | strings, arrays | .[1:], .[:-1]
        select([$a, $b] | all(type == "object")) | $a * $b; $a | length; $a | tostring; $a | strings, arrays | indices($b | strings)
        select(($a | type) == ($b | type)) | $a | contains($b); $a | bsearch($b); $a | keys, to_entries, [paths]
        [$a, $b] | sort, unique, min, max, group_by(type); $a | ltrimstr($b); $a | tobytes | length, .[0]; $a | floor, abs
        $a | explode | implode; $a | ascii_upcase, @base64; $a | gsub("a";"-"); $a | split(", *";""); $a | test($b | strings)"#;
    for operation in programs.lines().flat_map(|line| line.trim().split("; ")) {
        let text = format!(". as [$a, $b] | [try ({operation}) catch \"failed\"]");
        let own = Program::compile(&text, &[]).unwrap();
        let arena = Arena::default();
        let loader = Loader::new(jaq_core::defs().chain(jaq_std::defs()).chain(jaq_json::defs()));
        let natives = jaq_core::funs::<JustLut<jaq_json::Val>>().chain(jaq_std::funs()).chain(jaq_json::funs());
        let modules = loader.load(&arena, File { code: &*text, path: () }).unwrap();
        let jaqs = jaq_core::Compiler::default().with_funs(natives).compile(modules).unwrap();
        for input in values.iter().flat_map(|a| values.map(|b| format!("[{a},{b}]"))) {
            let context = Ctx::<JustLut<jaq_json::Val>>::new(&jaqs.lut, Vars::new([]));
            let expected = jaqs.id.run((context, jaq_json::read::parse_single(input.as_bytes()).unwrap())).next();
            let expected = Json::new(expected.unwrap().unwrap().to_string()).unwrap();
            assert_eq!(run_within(limits(), &own, &input).unwrap(), expected, "{operation} on {input}");
        }
    }
}

#[test]
fn an_assignment_makes_the_objects_on_its_way() {
    assert_eq!(run(".a.b = 1 | del(.c.d.e) | .a", "{}").unwrap().to_string(), r#"{"b":1}"#);
}

#[test]
fn tonumber_names_the_text_that_is_no_number() {
    assert!(run("tonumber", r#""12a""#).unwrap_err().to_string().contains(r#"tonumber: \"12a\" is not a number"#));
}

#[test]
fn a_program_gives_jqs_value_or_fails_as_jq_does() {
    let cases = include_str!("cases.txt").lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    for case in cases {
        let (program, expected) = case.split_once(" => ").unwrap();
        // A panic or a limit is not caught, and so does not count as jq's error.
        let outputs = run(&format!("try [{program}] catch \"error\""), "null").expect(program);
        assert_eq!(outputs.to_text(), expected, "{program}");
    }
}

#[test]
fn every_defined_builtin_compiles_alone() {
    for (name, arity) in builtins::defined() {
        let arguments = if arity == 0 { String::new() } else { format!("({})", vec!["."; arity].join(";")) };
        if let Err(error) = Program::compile(&format!("{name}{arguments}"), &[]) {
            panic!("{name}/{arity}: {error}");
        }
    }
}

#[test]
fn a_programs_own_definition_does_not_change_a_builtin() {
    let program = "def path(f): 1; def select(f): 2; def main: 3; del(.a) | (.b, .c) = main";
    assert_eq!(run(program, r#"{"a": 0}"#).unwrap().to_string(), r#"{"b":3,"c":3}"#);
}

#[test]
fn a_program_is_shed_while_others_have_the_memory() {
    let limits = Limits { memory: 8 << 20, string: 8 << 20, ..limits() };
    let program = Program::compile(r#""x" * 3000000 | length"#, &[]).unwrap();
    limits.borrowed_by_all.store(7 << 20, Relaxed);
    assert_eq!(run_within(limits, &program, "null").unwrap_err().kind(), crate::ErrorKind::Unavailable);
    limits.borrowed_by_all.fetch_sub(7 << 20, Relaxed);
    assert_eq!(run_within(limits, &program, "null").unwrap().to_string(), "3000000");
}

#[test]
fn a_program_that_is_stopped_gives_its_memory_back() {
    let limits = Limits { steps: u64::MAX, memory: 4 << 20, ..limits() };
    run_within(limits, &Program::compile("[range(1e9)]", &[]).unwrap(), "null").unwrap_err();
    assert_eq!(limits.borrowed_by_all.load(Relaxed), 0);
}

#[test]
fn a_regex_that_cannot_run_is_found_without_running_it() {
    assert!(Jq::flaw(r#"map(select(test("^(?!draft-)")))"#).unwrap().contains("look-around"));
    assert!(Jq::flaw(r#"gsub("a"; "b"; "q")"#).unwrap().contains("flag `q`"));
    assert_eq!(Jq::flaw(r#"split("("), test("\\p{L}"), test(.pattern)"#), None);
}
