//! Campaigns on the built-in FTL, through the command line. None of this needs a guest.

#![cfg(feature = "lab")]

use std::fs;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

/// A campaign of one boot on a tiny drive, to which a test adds its faults.
const TINY: &str = "target = 'ftl'\nsurvivable = false\nseeds = 4\nfill = 0.1\n\
    set.geometry = { groups = 1, pus = '2..3', chunks = 16, sectors = 64 }\n\
    workload = { requests = 60, end = 'power-cut' }\n";

struct Folder(TempDir);

impl Folder {
    fn with_campaign(text: &str) -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        folder.write("c.toml", text);
        folder
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), contents).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn has(&self, name: &str) -> bool {
        self.0.path().join(name).exists()
    }

    /// Gives standard output, or standard error for status 2.
    #[track_caller]
    fn campaign(&self, args: &str, status: i32) -> String {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ocssd"));
        command.arg("campaign").args(args.split(' '));
        let output = command.current_dir(&self.0).output().unwrap();
        let [out, err] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        assert_eq!(output.status.code(), Some(status), "{args}\n{out}{err}");
        if status == 2 { err } else { out }
    }

    #[track_caller]
    fn report(&self, args: &str, status: i32) -> Value {
        serde_json::from_str(&self.campaign(&format!("{args} --json"), status)).unwrap()
    }
}

fn kinds(report: &Value) -> Vec<&str> {
    let cases = report["cases"].as_array().unwrap().iter();
    let gravest = cases.map(|case| case["findings"][0]["kind"].as_str().unwrap());
    gravest.collect()
}

/// Each case's seed and findings.
fn findings(report: &Value) -> Vec<(&Value, &Value)> {
    let cases = report["cases"].as_array().unwrap().iter();
    Vec::from_iter(cases.map(|case| (&case["seed"], &case["findings"])))
}

#[test]
fn every_policy_survives_the_bundled_campaign() {
    let folder = Folder::with_campaign("");
    for policy in ["pblk", "rail", "rail-hc", "tinytail"] {
        let report = folder.report(&format!("run ftl --seeds 75 --set ftl.policy={policy}"), 0);
        assert_eq!(report["passed"], 75);
        assert!(report["worn_out"].as_u64().unwrap() < 10, "{report}");
        assert!(report["blocks_checked"].as_u64().unwrap() > 100_000);
        let coverage = report["coverage"].as_object().unwrap();
        assert_eq!(coverage.len(), 7);
        assert!(coverage.values().all(|it| it["fired"].as_u64() >= Some(5)));
    }
}

#[test]
fn the_other_views_and_commands_survive_their_campaigns() {
    let folder = Folder::with_campaign("");
    for name in ["zoned", "fdp", "kv", "pebble", "willow"] {
        let report = folder.report(&format!("run {name} --seeds 100"), 0);
        assert_eq!(report["passed"], 100);
        assert!(report["blocks_checked"].as_u64().unwrap() > 100_000);
        assert!(report["coverage"]["power-cut"]["fired"].as_u64() > Some(50));
    }
}

#[test]
fn the_zone_oracle_notices_wrong_data() {
    let rule = "[[fault]]\neffect = 'bit-flips'\non = 'write'\nprobability = 0.1";
    let small = "set.geometry = { chunks = 2, sectors = 32 }";
    let folder = Folder::with_campaign(&format!(
        "target = 'zoned'\nsurvivable = false\n{small}\n{rule}"
    ));
    assert!(kinds(&folder.report("run c.toml --seeds 5", 1)).contains(&"wrong-data"));
}

#[test]
fn rail_hc_collects_lines_that_have_a_single_data_chunk() {
    let folder = Folder::with_campaign(
        "target = 'ftl'\nseeds = 3\nfill = 1.0\nfault = []\n\
         set.geometry = { groups = 2, pus = 2, chunks = 18, sectors = 32 }\n\
         set.ftl = { policy = 'rail-hc', stride = 2, buffer_pages = 1 }\n\
         workload = { requests = 1500, blocks = 4, flushes = 0.1 }",
    );
    let report = folder.report("run c.toml", 0);
    assert_eq!([&report["passed"], &report["worn_out"]], [3, 0]);
}

#[test]
fn each_way_to_fail_is_told_from_the_others() {
    for (fault, kind) in [
        ("effect = 'bit-flips', probability = 0.1", "wrong-data"),
        ("effect = 'bit-flips', on = 'write', nth = 9", "wrong-data"),
        ("effect = 'status', on = 'read', status = 6", "io-error"),
        ("effect = 'lose-completion', nth = 20", "hang"),
        ("effect = 'dead-pu', pu = 'any', nth = 12", "lost-data"),
    ] {
        // Each block is written about once, so that no damage is overwritten before it is read.
        let campaign = TINY.replace("fill = 0.1", "fill = 1.0\nboots = 2");
        let folder = Folder::with_campaign(&format!("{campaign}fault = [{{ {fault} }}]"));
        let report = folder.report("run c.toml", 1);
        let kinds = kinds(&report);
        assert!(kinds.len() >= 2, "{fault}: {report}");
        assert!(kinds.iter().all(|&it| it == kind), "{fault}: {report}");
    }
    let folder = Folder::with_campaign(&format!("{TINY}fault = []"));
    assert_eq!(folder.report("run c.toml", 0)["passed"], 4);
}

const FLIPS_AMONG_OTHERS: &str = "boots = 3\nfault = [\
    { effect = 'write-next-unit', probability = 0.05 }, { effect = 'slow-pu', factor = 2 },\
    { effect = 'bit-flips', probability = 0.05 }]\n";

#[test]
fn a_failure_leaves_a_folder_that_replays_exactly_and_shrinks_to_one_fault() {
    let folder = Folder::with_campaign(&format!("{TINY}{FLIPS_AMONG_OTHERS}"));
    let report = folder.report("run c.toml --seeds 2..2 --out run", 1);
    for file in ["drive.img", "boot-1/plan.toml", "boot-4/trace.jsonl"] {
        assert!(folder.has(&format!("run/seed-2/{file}")), "{file}");
    }
    let message = report["cases"][0]["findings"][0]["message"].as_str();
    let again = folder.campaign("rerun run/seed-2 --repeat 2 --out again", 1);
    assert_eq!(again.matches(message.unwrap()).count(), 2, "{again}");
    assert!(again.ends_with("failed in 2 of 2 runs\n"));
    let trace = |run| folder.read(&format!("{run}/boot-3/trace.jsonl"));
    assert!(trace("again") == trace("run/seed-2"));

    let shrunk = folder.campaign("shrink run/seed-2 --out small", 0);
    assert!(
        shrunk.contains("faults: 1, down from 12; firings: 1"),
        "{shrunk}"
    );
    assert!(shrunk.contains("bit-flips"), "{shrunk}");
    assert!(folder.campaign("rerun small", 1).contains("wrong-data"));
}

#[test]
fn shards_merge_and_runs_resume_to_the_same_results() {
    let folder = Folder::with_campaign(&format!("{TINY}{FLIPS_AMONG_OTHERS}"));
    let whole = folder.report("run c.toml --jobs 2", 1);
    for shard in [1, 2] {
        let part = folder.report(&format!("run c.toml --shard {shard}/2 --out {shard}"), 1);
        assert_eq!(part["not_run"], 2);
    }
    let merged = folder.report("merge 1 2 --out all", 1);
    assert_eq!(findings(&merged), findings(&whole));
    assert_eq!(merged["coverage"], whole["coverage"]);
    assert!(folder.has("all/seed-1/drive.img") && folder.has("all/seed-2/drive.img"));

    // As a run leaves it that is killed while it writes.
    let journal = folder.read("1/journal.jsonl");
    folder.write("1/journal.jsonl", format!("{journal}{{\"seed\":2,"));
    assert!(
        folder
            .campaign("run c.toml --out 1", 2)
            .contains("--resume")
    );
    let resumed = folder.report("run c.toml --out 1 --resume", 1);
    assert_eq!(findings(&resumed), findings(&whole));
    assert_eq!(folder.read("1/journal.jsonl").lines().count(), 5);

    let other = "run c.toml --set geometry.pus=4";
    let refusal = folder.campaign(&format!("{other} --out 1 --resume"), 2);
    assert!(refusal.contains("another campaign"), "{refusal}");
    folder.campaign(&format!("{other} --seeds 1 --out other"), 1);
    assert!(folder.campaign("merge 1 other", 2).contains("another"));
}

#[test]
fn expected_cases_leave_room_for_the_evidence_of_a_later_failure() {
    let flips = "fault = [{ effect = 'bit-flips', on = 'read' }]";
    let known = "[[expect]]\nreason = ''\nkinds = ['wrong-data']\nset = ['geometry.pus=2']";
    let folder =
        Folder::with_campaign(&format!("{TINY}{flips}\n{known}").replace("'2..3'", "[2, 2, 3]"));
    let report = folder.report("run c.toml --seeds 100 --out run", 1);
    let images = (1..=100).filter(|seed| folder.has(&format!("run/seed-{seed}/drive.img")));
    assert!(report["expected"].as_u64() > Some(50));
    assert_eq!(report["failed"], images.count() - 50);
}

#[test]
fn a_rerun_writes_into_no_folder_that_exists_however_it_is_named() {
    let folder = Folder::with_campaign(&format!("{TINY}{FLIPS_AMONG_OTHERS}"));
    folder.campaign("run c.toml --seeds 1 --out run", 1);
    assert!(
        folder
            .campaign("rerun run/seed-1 --out new/..", 2)
            .contains("exists")
    );
}

#[test]
fn a_budget_leaves_seeds_for_later() {
    let folder = Folder::with_campaign(&format!("{TINY}fault = []"));
    let report = folder.report("run c.toml --seeds 1000000 --budget 0.1s", 0);
    assert!(report["not_run"].as_u64().unwrap() > 900_000);

    folder.campaign("run c.toml --seeds 7 --shard 1/2 --out run", 0);
    assert_eq!(
        folder.report("run c.toml --out run --resume", 0)["passed"],
        7
    );
}

#[test]
fn only_the_findings_that_are_described_are_expected() {
    let known = |keys| format!("{TINY}{FLIPS_AMONG_OTHERS}[[expect]]\nreason = '<b>&'\n{keys}");
    for other in [
        "kinds = ['lost-data']",
        "kinds = ['wrong-data']\ntext = 'zebra'",
        "kinds = ['wrong-data']\nfired = ['dead-pu']",
        "kinds = ['wrong-data']\nset = ['geometry.pus=7']",
    ] {
        Folder::with_campaign(&known(other)).campaign("run c.toml --seeds 1", 1);
    }
    let folder = Folder::with_campaign(&known("kinds = ['wrong-data']\nfired = ['bit-flips']"));
    let summary = folder.campaign("run c.toml --seeds 1 --out run", 0);
    assert_eq!(summary, "0 passed, 1 expected, 0 failed\n");
    assert!(folder.read("run/junit.xml").contains("<skipped"));
    for file in ["run/report.html", "run/junit.xml"] {
        let text = folder.read(file);
        assert!(text.contains("&lt;b&gt;&amp;") && !text.contains("<b>"));
    }
}

#[test]
fn an_expectation_covers_no_other_block_and_nothing_before_its_fault() {
    let flips = "fault = [{ effect = 'bit-flips', on = 'read' }]";
    let campaign = format!("{TINY}{flips}\n[[expect]]\nreason = ''\nkinds = ['wrong-data']\n");
    let run = |keys: &str, status| {
        Folder::with_campaign(&format!("{campaign}{keys}")).report("run c.toml --seeds 1", status)
    };
    let all = run("", 0);
    let first = &all["cases"][0]["findings"][0];
    assert_eq!(first["boot"], 1, "it is before the first cut");
    run("fired = ['power-cut']", 1);

    let last_boot = all["cases"][0]["findings"]
        .as_array()
        .unwrap()
        .last()
        .unwrap();
    assert!(last_boot["count"].as_u64() > Some(1));
    let known = |it: &Value| {
        format!(
            "[[expect]]\nreason = ''\nkinds = ['wrong-data']\ntext = {}\n",
            it["message"]
        )
    };
    run(
        &format!("text = 'zebra'\n{}{}", known(first), known(last_boot)),
        1,
    );
}

#[test]
fn a_mistake_names_its_line_and_its_fix_before_anything_runs() {
    for (lines, message) in [
        ("sedes = 3", "did you mean `seeds`?"),
        ("boots = '0..3'", "from 1 to 100"),
        ("fill = [0.5, 2]", "at most 1"),
        ("timing = ['real', 'fast']", "use real, off"),
        ("profile = 'smal'", "did you mean `small`?"),
        ("[set]\ngeometry.puss = 2", "did you mean `pus`?"),
        ("[set]\ngeometry.pus = '4..2'", "the lower first"),
        ("[set]\ngeometry.pus = [2, 0]", "geometry.pus is 0"),
        ("[set]\ngeometry.pus = []", "add a value"),
        ("[workload]\ndepth = 1\nflushs = 0.1", "mean `flushes`?"),
        ("[workload]\nreads = '0.5..1.5'", "from 0 to 1"),
        ("[[fault]]\neffect = 'high-ec'", "mean `high-ecc`?"),
        ("[[fault]]\neffect = 'bit-flips'", "survivable = false"),
        ("[[fault]]\neffect = 'high-ecc'\nshare = 7", "from 0 to 1"),
        ("[[fault]]\neffect = 'high-ecc'\npu = '0..9'", "use 0 to 3"),
        (
            "[[fault]]\neffect = 'high-ecc'\nnth = 'log 0..9'",
            "above 0",
        ),
        ("[vm]\nscript = 'none.sh'", "check the path"),
        ("[[expect]]\nreason = ''\nkinds = ['harness']", "never"),
    ] {
        let folder = Folder::with_campaign(&format!("target = 'ftl'\n{lines}"));
        let error = folder.campaign("run c.toml", 2);
        let place = format!("c.toml:{}: ", 1 + lines.lines().count());
        assert!(error.contains(&place) && error.contains(message), "{error}");
        assert!(!folder.has("ocssd-logs"));
    }
    let folder = Folder::with_campaign("");
    for (args, message) in [
        ("run c.toml", "the file is empty"),
        ("run /dev/zero", "limit of 1024 KiB"),
        ("run plbk", "did you mean `pblk`?"),
        ("run pblk --set geometry.chunks=8", "raise geometry.chunks"),
        ("run ftl --set rules.window=open", "--set rules.window:"),
        ("run ftl --shard 0/2", "K from 1 to N"),
        ("run ftl --seeds 0", "a count such as"),
        ("run ftl --budget 5", "as in 20m"),
        ("run ftl --out .", "not empty"),
        ("merge .", "name the --out of a run"),
        ("rerun .", "case.toml"),
    ] {
        let error = folder.campaign(args, 2);
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn a_campaign_saved_by_any_editor_is_the_same_campaign() {
    let folder = Folder::with_campaign(TINY);
    let windows = format!("\u{feff}# mine\n\n\t{TINY}").replace('\n', "\r\n");
    let bytes = windows.encode_utf16().flat_map(u16::to_le_bytes);
    folder.write("wide.toml", Vec::from_iter(bytes));
    let [plain, wide] = ["run c.toml", "run wide.toml"].map(|args| folder.report(args, 0));
    assert_eq!(plain["fingerprint"], wide["fingerprint"]);
    assert_eq!(plain["coverage"], wide["coverage"]);
}

#[test]
fn whatever_is_bundled_is_listed_and_has_no_mistake() {
    let folder = Folder::with_campaign("");
    let listing = folder.campaign("list", 0);
    let (campaigns, cases) = listing.split_once("\n\n").unwrap();
    for (shelf, command) in [(campaigns, "run"), (cases, "rerun")] {
        let names = shelf.lines().skip(1);
        let names = Vec::from_iter(names.flat_map(|line| line.split_whitespace().next()));
        assert!(names.len() >= 2, "{listing}");
        for name in names {
            folder.write("c.toml", folder.campaign(&format!("list {name}"), 0));
            // The options are looked at only once the file has been found to be right.
            let error = folder.campaign(&format!("{command} c.toml --kernel none --out ."), 2);
            assert!(!error.contains("c.toml"), "{error}");
        }
    }
}
