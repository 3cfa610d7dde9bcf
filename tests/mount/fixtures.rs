//! Pools that earlier releases wrote. If one of these tests fails, the code is wrong, never the fixture.

use std::fs;
use std::path::{Path, PathBuf};

use crate::harness::*;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

/// Opens each pool of an archive whole and without each run of `parity` disks, and then writes to it.
/// Returns their names.
fn check(archive: &str, parity: fn(usize) -> usize) -> Vec<String> {
    require_root();
    let pool = Pool::new(0);
    let expected = fs::read_to_string(fixture(&format!("{archive}.tree"))).unwrap();
    let unpack = ["--no-same-owner", "--strip-components=1", "--one-top-level=pools", "-xf"];
    pool.run(pool.program("tar").args(unpack).arg(fixture(&format!("{archive}.tar.xz")))).exits(0);
    let compare = |options: &str, disks: &[String]| {
        pool.ebrfs(&format!("mount {options} {} mnt", disks.join(" "))).exits(0);
        let listing = pool.run(pool.program(fixture("list")).arg("mnt")).exits(0);
        assert!(listing.stdout == expected, "{disks:?} hold\n{}", listing.stdout);
    };
    let pools = fs::read_dir(pool.root.join("pools")).unwrap();
    let names: Vec<String> = pools.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    for name in &names {
        let count = fs::read_dir(pool.root.join("pools").join(name)).unwrap().count();
        let mut disks: Vec<String> = (0..count).map(|disk| format!("pools/{name}/d{disk}")).collect();
        let scrub = |options: &str, disks: &[String]| {
            let report = pool.ebrfs(&format!("scrub --json {options} {}", disks.join(" "))).exits(0).json();
            for count in ["repaired_in_column", "repaired_across_columns", "unrepairable"] {
                assert_eq!(report[count], 0, "{name}: {report}");
            }
        };
        scrub("--dry-run", &disks);
        for lost in std::iter::repeat_n(parity(count), count).chain([0]) {
            disks.rotate_left(1);
            compare("-o ro", &disks[lost..]);
            pool.unmount();
        }
        compare("", &disks);
        write_synced(pool.path("new"), &noise(1, 300 * KIB));
        fs::remove_file(pool.path("new")).unwrap();
        pool.ebrfs("rebalance mnt").exits(0);
        pool.unmount();
        disks.retain(|disk| pool.root.join(disk).join("label").exists());
        scrub("", &disks);
        compare("", &disks);
        pool.unmount();
    }
    names
}

#[test]
fn format_1_opens_with_every_code() {
    let names = check("format-1/codes", |disks| disks / 2);
    for code in "gebr ebr br ip rdp etbr esip vetbr vesip vesip-cauchy rs rs-classic mirror".split(' ') {
        assert!(names.iter().any(|name| name == code), "{code} is not among {names:?}");
    }
}

#[test]
fn format_1_opens_with_every_kind_of_record_and_a_journal_to_replay() {
    assert_eq!(check("format-1/records", |_| 2), ["all"]);
}
