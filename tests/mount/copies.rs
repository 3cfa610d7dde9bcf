//! Copies that share their bytes, and compression.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::thread;

use crate::harness::*;

fn copy_range(source: &File, mut from: u64, target: &File, mut to: u64, len: usize) -> usize {
    rustix::fs::copy_file_range(source, Some(&mut from), target, Some(&mut to), len).unwrap()
}

/// Compresses to about half.
fn nibbles(seed: u64, len: usize) -> Vec<u8> {
    noise(seed, len).into_iter().map(|byte| byte & 15).collect()
}

#[test]
fn a_snapshot_and_a_copy_of_a_gibibyte_are_free_and_outlive_the_source_and_two_disks() {
    let pool = Pool::mounted(6);
    let base = noise(1, 2 * MIB);
    let mebibyte = |index: usize| &base[index * 1021..][..MIB];
    let mut file = File::create(pool.path("source")).unwrap();
    (0..1024).for_each(|index| file.write_all(mebibyte(index)).unwrap());
    drop(file);
    pool.remount();
    let before = pool.bytes_on_disks();
    pool.ebrfs("snapshot create --name s mnt").exits(0);
    pool.shell("cp mnt/source mnt/copy; cp mnt/.snapshots/s/source mnt/restored; rm mnt/source");
    pool.remount();
    assert!(before > 1536 * MIB && pool.bytes_on_disks() < before + 16 * MIB);

    pool.ebrfs("rebalance mnt").exits(0);
    pool.unmount();
    assert!(pool.bytes_on_disks() < before + 16 * MIB);
    pool.disks[1..3].iter().for_each(|disk| fs::remove_dir_all(disk).unwrap());
    pool.mount();
    for name in ["copy", ".snapshots/s/source"] {
        let (file, mut found) = (File::open(pool.path(name)).unwrap(), vec![0; MIB]);
        for index in 0..1024 {
            file.read_exact_at(&mut found, (index * MIB) as u64).unwrap();
            assert!(found == mebibyte(index), "MiB {index} of {name}");
        }
    }
}

#[test]
fn a_copy_straight_after_a_write_is_right_and_then_changes_alone() {
    let pool = Pool::mounted(6);
    let open = |path: &Path| File::options().read(true).write(true).create_new(true).open(path).unwrap();
    let work = |worker: u64| {
        let (mut random, mut expected) = (fastrand::Rng::with_seed(worker), Vec::new());
        for round in 0..60 {
            let paths = ["source", "target"].map(|name| pool.path(format!("{name}-{worker}-{round}")));
            let (source, target) = (open(&paths[0]), open(&paths[1]));
            let [mut one, mut other] = [(); 2].map(|()| nibbles(random.u64(..), random.usize(1..300 * KIB)));
            source.write_all_at(&one, 0).unwrap();
            target.write_all_at(&other, 0).unwrap();
            let (from, to) = (random.usize(..one.len()), random.usize(..other.len() + 9000));
            let len = random.usize(1..=one.len() - from);
            assert_eq!(copy_range(&source, from as u64, &target, to as u64, len), len);
            other.resize(other.len().max(to + len), 0);
            other[to..to + len].copy_from_slice(&one[from..from + len]);
            source.write_all_at(&[0xaa], from as u64).unwrap();
            target.write_all_at(&[0xbb], (to + len - 1) as u64).unwrap();
            (one[from], other[to + len - 1]) = (0xaa, 0xbb);
            assert_holds(&paths[1], &other);
            expected.extend(paths.into_iter().zip([one, other]));
        }
        expected
    };
    let expected: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> = (0..4).map(|worker| scope.spawn(move || work(worker))).collect();
        pool.ebrfs("set --compression zstd mnt").exits(0);
        pool.ebrfs("snapshot create --name s mnt").exits(0);
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    pool.remount();
    expected.iter().for_each(|(path, bytes)| assert_holds(path, bytes));
}

#[test]
fn a_copy_of_more_than_four_gibibytes_keeps_its_holes() {
    let pool = Pool::mounted(3);
    let (source, target) =
        (File::create_new(pool.path("a")).unwrap(), File::create_new(pool.path("b")).unwrap());
    source.write_all_at(b"end", 9 << 30).unwrap();
    let mut copied = 0;
    while let more @ 1.. = copy_range(&source, copied, &target, copied, 1 << 40) {
        copied += more as u64;
    }
    let mut end = [1; 5];
    target.read_exact_at(&mut end, (9 << 30) - 2).unwrap();
    assert_eq!((copied, &end), ((9 << 30) + 3, b"\0\0end"));
    assert_eq!(pool.status()["used_bytes"], 3);
}

#[test]
fn compression_is_for_new_data_that_shrinks_and_survives_every_job() {
    let pool = Pool::mounted(6);
    let used = || pool.status()["used_bytes"].as_u64().unwrap() as usize;
    let (mut text, photo) = (nibbles(1, 8 * MIB), noise(2, 8 * MIB));
    assert_eq!(pool.status()["compression"], "none");
    write_synced(pool.path("plain"), &text);
    pool.ebrfs("set --compression lzma mnt").exits(2).says(&["zstd or none"]);
    pool.unmount();
    pool.ebrfs("set --compression zstd DISKS").exits(0);
    pool.mount();
    write_synced(pool.path("photo"), &photo);
    assert_eq!(used(), 16 * MIB);
    write_synced(pool.path("text"), &text);
    assert!((20 * MIB..21 * MIB).contains(&used()), "{} bytes", used());
    let tree = pool.copy_tree_in("tree");
    pool.ebrfs("snapshot create --name s mnt").exits(0);
    File::options().write(true).open(pool.path("text")).unwrap().write_all_at(b"changed", 70_000).unwrap();
    fs::remove_file(pool.path("plain")).unwrap();

    pool.ebrfs("set --compression none --code br mnt").exits(0);
    pool.ebrfs("remove --disk d5 mnt").exits(0);
    pool.ebrfs("set --code gebr mnt").exits(0);
    pool.unmount();
    fs::remove_dir_all(&pool.disks[0]).unwrap();
    pool.ebrfs("replace --old d0 --new d0 d1 d2 d3 d4").exits(0);
    let spoiled: usize = pool.disks[..5].iter().map(|disk| damage::every_chunk(disk, 1)).sum();
    let report = pool.ebrfs("scrub --json d0 d1 d2 d3 d4").exits(0).json();
    assert!(report["repaired_in_column"].as_u64().unwrap() as usize > spoiled / 2, "{report} of {spoiled}");
    pool.ebrfs("mount d0 d1 d2 mnt").exits(0);
    tree.assert_is_at(pool.path("tree"));
    assert_holds(pool.path("photo"), &photo);
    assert_holds(pool.path(".snapshots/s/text"), &text);
    text[70_000..70_007].copy_from_slice(b"changed");
    assert_holds(pool.path("text"), &text);
}

#[test]
fn a_copy_into_a_set_id_file_takes_its_privileges_away() {
    let mut pool = Pool::mounted(3);
    pool.shell("chmod 755 .; cd mnt; echo new > source; echo old > target; chmod 6777 target");
    pool.become_nobody();
    let copy =
        "os.copy_file_range(os.open('mnt/source', os.O_RDONLY), os.open('mnt/target', os.O_WRONLY), 4)";
    pool.run(pool.program("/usr/bin/python3").args(["-c", &format!("import os; {copy}")])).exits(0);
    assert_holds(pool.path("target"), b"new\n");
    assert_eq!(pool.path("target").metadata().unwrap().mode() & 0o7777, 0o777);
}
