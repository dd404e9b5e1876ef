use std::time::Duration;

use clap::Parser;
use proptest::{prelude::*, test_runner::RngSeed};
use tidegate_policy::Settings;

use super::*;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    hints: Hints,
}

fn load(bytes: impl AsRef<[u8]>, flags: &str) -> Result<Trace, String> {
    let hints = Flags::parse_from([""].into_iter().chain(flags.split_whitespace())).hints;
    let loaded = read(bytes.as_ref(), &hints, &TimeZone::UTC, |_| false);
    loaded.map(|it| it.trace).map_err(|error| format!("{error:#}"))
}

fn loads(bytes: impl AsRef<[u8]>, flags: &str) -> Vec<Option<f64>> {
    let mut loads = Vec::new();
    load(bytes, flags)
        .unwrap()
        .run(&Settings::default(), Duration::ZERO, |it| loads.push(it.load))
        .unwrap();
    loads
}

#[test]
fn every_way_of_saving_gives_the_same_series() {
    let expected = [Some(1.5), None, Some(1200.0)];
    for text in [
        "time,load\n0,1.5\n1,\n2,1200",
        "\u{feff}Time (s) , LOAD , Note\r\n0 , 1.5 , \"a\"\r\n\r\n,,\r\n1,NA,\"b\nc\"\r\n2,\"1,200\",d\r\n\u{1a}",
        "Load of the shop, by time\nExported 2027-01-01\n\ntime;load;\r0;1,5;\r1;;\r2;1.200;",
        "sep=;\nload;t\n1 200;2\n1,50;0\n-;1",
        "# time\tload\n0\t1.5\n# a gap\n1\ntime\tload\n2\t1.2e3",
        "  time   load\n     0    1.5\n     1    NaN\n     2   1200",
        "time_ms|concurrency\n0|1\n500|2\n1000|\n2000|1200",
        "date,time,load\n31.12.2026,23:59:59,1.5\n1.1.2027,0:00:00,\n1.1.2027,0:00:01,1200",
        "time,load\n23:59:59,1.5\n00:00:00,\n00:00:01,1200",
    ] {
        assert_eq!(loads(text, ""), expected, "{text}");
        let utf16: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(loads(utf16, ""), expected, "{text}");
    }
    assert_eq!(
        loads(
            b"Zeit;Last;Gr\xf6\xdfe\n0;1,234;a",
            "--column time=zeit --column load=Last --decimal comma"
        ),
        [Some(1.234)]
    );
}

#[test]
fn every_spelling_gives_the_same_time() {
    for (time, flags) in [
        ("2027-01-31T13:04:05Z", ""),
        ("2027-01-31 13:04:05.2500000", ""),
        ("2027-01-31T14:04:05,25+01:00", ""),
        ("2027-01-31 08:04:05 -0500", ""),
        ("2027-01-31 13:04:05 +0000 UTC", ""),
        ("20270131T130405Z", ""),
        ("2027/1/31 13:04:05 UTC", ""),
        ("31.01.27 13:04:05", ""),
        ("31/01/2027 13:04:05", ""),
        ("1/31/2027 1:04:05 PM", ""),
        ("[31/Jan/2027:15:04:05 +0200]", ""),
        ("Sun, 31 Jan 2027 13:04:05 GMT", ""),
        ("January 31st, 2027 at 1:04:05\u{202f}p.m.", ""),
        ("Sun Jan 31 13:04:05 UTC 2027", ""),
        ("1801400645", ""),
        ("1801400645250", ""),
        ("1801400645250000000", ""),
        ("46418.5445023148", "--time-unit excel"),
    ] {
        let trace = load(format!("timestamp;duration\n{time};1"), flags).unwrap();
        assert_eq!(trace.span().0, 1_801_400_645, "{time}");
    }
}

#[test]
fn durations_take_their_unit_from_the_cell_the_header_or_a_flag() {
    for (text, flags) in [
        ("arrival,duration\n0,1.5", ""),
        ("arrival,Latency (ms)\n0,1500", ""),
        ("arrival,durationMs\n0,1500", ""),
        ("arrival;duration\n0;1,5 s", ""),
        ("arrival,duration\n0,00:00:01.5", ""),
        ("arrival,elapsed\n0,1500", "--duration-unit ms"),
        ("0", "--duration 1500ms"),
    ] {
        let summary = load(text, flags).unwrap().run(&Settings::default(), Duration::ZERO, drop);
        assert_eq!(summary.unwrap().seconds, 1.5, "{text}");
    }
}

#[test]
fn a_doubt_or_a_mistake_names_its_line_and_its_cause() {
    for (text, expected) in [
        (
            "time;load\n0;1\n\n1;1,234",
            "line 4: \"1,234\" may have decimals or thousands; give --decimal",
        ),
        ("time;load\n0;1.234", "line 2: \"1.234\" may have decimals"),
        (
            "time;load\n0;1.5\n1;1,5",
            "line 3: \"1,5\" has another decimal mark than \"1.5\" on line 2",
        ),
        ("time,load\n0,1,5", "line 2 has 3 fields, but the header has 2"),
        ("time,load,note\n0,1,\"a\n1,2,b", "line 2 has a quote that is never closed"),
        (
            "time,load\n01/02/2027 08:00,1",
            "line 2: \"01/02/2027 08:00\" may start with the day or the month",
        ),
        ("time,load\n46418.54,1", "line 2: \"46418.54\" may be seconds or a spreadsheet's date"),
        ("time,load\n17:03.9,1", "line 2: `time` is \"17:03.9\": expected a time"),
        ("time,load\n2027-01-31 08:00 CST,1", "line 2: `time` is"),
        ("time,load\n0,1\nTotal,1", "line 3: `time` is \"Total\""),
        ("time,load\n0,-1", "line 2: `load` is \"-1\": expected a number of at least 0"),
        ("time,load\n0,inf", "line 2: `load` is"),
        ("time,load,ready\n0,1,1.5", "line 2: `ready` is \"1.5\": expected a count"),
        ("time,load,Load\n0,1,2", "line 1: two columns are named `load`"),
        ("time,load,duration\n0,1,2", "line 1: `load` makes this a load series"),
        ("time,tokens\n0,1", "line 1: there is neither a `load` nor a `duration` column"),
        ("0,1\n1,2", "line 1: expected a header"),
        ("# A remark\nZeitpunkt?,Last\n1,2", "line 2: expected a header"),
        ("time,load\n", "there are no rows"),
        ("\n", "the file is empty"),
    ] {
        let refusal = load(text, "").unwrap_err();
        assert!(refusal.starts_with(expected), "{text}: {refusal}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 1000, ..Default::default() })]

    #[test]
    fn noise_is_read_or_refused_at_a_line(rows in "([0-9]{1,4}|[-,;:./ \"T+é\n]|Jan|PM){1,16}") {
        if let Err(refusal) = load(format!("time;load\n{rows}"), "") {
            prop_assert!(refusal.contains("line "), "{refusal}");
        }
    }
}
