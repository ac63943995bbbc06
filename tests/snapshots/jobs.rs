//! `surety backup --config`.

use rustix::process::Signal;

use super::{commits, paths};
use crate::harness::files::checkout;
use crate::harness::{Cluster, SMALL, column, number, wait_until};

const JOBS: &str = r#"
[site]
name = "web/site"
paths = ["../src"]
exclude = ["*.tmp"]
before = "echo before $SURETY_JOB | tee -a steps"
after = ["echo after $SURETY_EXIT >> steps"]
keep-last = 1
prune = true
audit = "full"

[db]
command = "cat rows | tr a-z A-Z"
"#;

#[test]
fn jobs_run_their_steps_in_order_however_the_file_was_saved() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.shell("mkdir src; echo > src/f; echo > src/f.tmp; echo rows > rows");
    al.write("etc/jobs.toml", JOBS.as_bytes());
    assert_eq!(number(&al.ok("backup --config etc/jobs.toml --dry-run")["jobs"][0]["backup"], "files"), 1);
    let windows = format!(
        "\u{feff}{}",
        JOBS.replace('\n', "\r\n").replace("keep-last", "Keep_Last").replace(" = ", "\u{a0}= ")
    );
    for saved in [
        JOBS.into(),
        windows.clone().into_bytes(),
        Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes)),
    ] {
        al.write("etc/jobs.toml", &saved);
        let report = al.ok("backup --config etc/jobs.toml --metrics jobs.prom");
        assert_eq!(column(&report["jobs"], "job"), ["site", "db"]);
        let site = &report["jobs"][0];
        assert_eq!(
            (number(&site["backup"], "files"), number(&site["forget"], "kept"), &site["audit"]["status"]),
            (1, 1, &"intact".into())
        );
    }
    assert_eq!(al.shell("cat steps; surety restore db -"), "before site\nafter 0\n".repeat(3) + "ROWS\n");
    assert_eq!(al.shell("grep -c '^surety_backup_exit_code.* 0$' jobs.prom"), "2\n");
    al.ok("backup --config etc/jobs.toml db");
    al.ok("backup --config etc/jobs.toml --dry-run");
    assert_eq!(
        (commits(&al, "web/site").len(), commits(&al, "db").len(), al.shell("wc -l < steps")),
        (1, 4, "6\n".into())
    );
    al.ok("restore web/site out");
    assert_eq!(paths(&al, "out"), ["f"]);

    al.write("all.toml", b"[retention]\nall-sets = true\nkeep-last = 2");
    al.ok("backup --config all.toml");
    assert_eq!(commits(&al, "db").len(), 2);
    // The first program of a pipeline counts too.
    al.shell("rm rows");
    al.run("backup --config etc/jobs.toml db").fails(1, "no snapshot was made");
}

#[test]
fn a_failing_hook_ends_its_job_alone_and_the_clean_up_always_runs() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.write("src/f", b"f");
    al.write("jobs.toml", b"[a]\npaths = 'src'\nbefore = 'exit 7'\nafter = 'echo $SURETY_EXIT > a'\nkeep-last = 1\n[b]\npaths = 'src'\n[c]\npaths = 'src'\nafter = 'false'");
    al.run("backup --config jobs.toml a b --metrics jobs.prom").fails(1, "`exit 7` failed");
    al.run("backup --config jobs.toml c").fails(1, "`false` failed");
    assert_eq!(
        (column(&al.ok("snapshots")["snapshots"], "set"), al.shell("cat a")),
        (vec!["b".into(), "c".into()], "1\n".into())
    );
    assert!(al.shell("cat jobs.prom").contains("exit_code{vault=\"jobs\",set=\"a\"} 1\n"));

    al.write("jobs.toml", b"[a]\ncommand = 'touch started; exec sleep 600'\nafter = 'echo $SURETY_EXIT > a'");
    let running = al.start("backup --config jobs.toml");
    wait_until("the job has started", || cluster.path("started").exists());
    running.signal(Signal::TERM);
    running.finish().exits(130);
    assert_eq!(al.shell("cat a"), "130\n");
}

#[test]
fn a_wrong_file_is_refused_before_any_job_runs() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.write("src/f", b"f");
    for (rest, text) in [
        (
            "[b]\npaths = 'src'\nkeep-dayly = 7",
            "line 5: keep-dayly: there is no such setting; did you mean keep-daily?",
        ),
        ("[b]\npaths = 'src'\nkeep-last = 0", "line 3: b: its rules keep nothing"),
        ("[b]\npaths = 'src'\nprune = true", "needs a rule"),
        ("[b]\npaths = 'src'\naudit = 'fast'", "line 5: audit"),
        ("[b]\npaths = 'src'\ncommand = 'true'", "cannot be used with"),
        ("[b]\nexclude = 'x'\nkeep-last = 1", "no source"),
        ("[b]", "does nothing"),
        ("[b]\ncommand = ['seq', '3']", "no list"),
        ("[b]\naudit = true", "write \"quick\" or \"full\""),
        ("[b]\npaths = ['src', '~/photos']", "not expanded"),
        ("[jobs.b]\npaths = 'src'", "just its name"),
        ("[b]\npaths = src", "line 4 is not TOML"),
    ] {
        al.write("jobs.toml", format!("[a]\npaths = 'src'\n{rest}").as_bytes());
        al.run("backup --config jobs.toml --metrics jobs.prom").fails(2, text);
    }
    assert!(al.shell("cat jobs.prom").contains("set=\"\"} 2\n"));
    al.write("jobs.toml", b"paths = 'src'");
    al.run("backup --config jobs.toml").fails(2, "belong to a job");
    // The file that the package installs is read to its end.
    al.run(&format!("backup --config {} nightly", checkout().join("ops/jobs.toml").display()))
        .fails(2, "it has no job nightly");
    assert!(commits(&al, "").is_empty());
}
