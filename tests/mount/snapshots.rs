//! Snapshots.

use std::fs::{self, File, Permissions};
use std::io::{Seek, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

use crate::harness::*;

fn listed(pool: &Pool, at: &str) -> Vec<String> {
    let list = pool.ebrfs(&format!("snapshot list --json {at}")).exits(0).json();
    list.as_array().unwrap().iter().map(|snapshot| snapshot["name"].as_str().unwrap().into()).collect()
}

fn names(directory: impl AsRef<Path>) -> Vec<String> {
    fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

#[test]
fn a_snapshot_undoes_rm_rf_and_survives_a_crash() {
    let pool = Pool::mounted(6);
    let tree = pool.copy_tree_in("tree");
    assert!(names(pool.path(".snapshots")).is_empty() && !pool.path(".snapshots/safe").exists());
    pool.ebrfs("snapshot create --name safe mnt").exits(0);
    assert_eq!(
        (names(&pool.mnt), names(pool.path(".snapshots"))),
        (vec!["tree".into()], vec!["safe".into()])
    );
    pool.crash();
    pool.mount();

    // With the same size and time, only the inode number tells these two apart.
    pool.shell(
        "cd mnt; printf x | dd of=tree/4097 conv=notrunc; touch -r .snapshots/safe/tree/4097 tree/4097",
    );
    pool.shell("cd mnt; diff -q tree/4097 .snapshots/safe/tree | grep differ; cp .snapshots/safe/tree/4097 tree/4097");
    pool.shell("cd mnt; diff -r --no-dereference tree .snapshots/safe/tree; rm -rf ./*");
    tree.assert_is_at(pool.path(".snapshots/safe/tree"));
    pool.shell("cd mnt/.snapshots/safe/tree/src; [ \"$(pwd -P)\" = \"$PWD\" ]; cp -a .. ../../../../back");
    pool.ebrfs("snapshot delete --name safe mnt").exits(0);
    assert!(names(pool.path(".snapshots")).is_empty() && !pool.path(".snapshots/safe/tree").exists());
    pool.remount();
    tree.assert_is_at(pool.path("back"));
}

#[test]
fn a_snapshot_has_what_only_the_kernel_had() {
    let pool = Pool::mounted(6);
    let (data, mut file) = (noise(1, 40 * MIB + 5), File::create(pool.path("open")).unwrap());
    file.set_modified(SystemTime::UNIX_EPOCH).unwrap();
    for round in 0..8 {
        file.write_all(&data[round * 5 * MIB..][..5 * MIB]).unwrap();
        pool.ebrfs(&format!("snapshot create --name {round} mnt")).exits(0);
        let modified = |path| fs::metadata(pool.path(path)).unwrap().modified().unwrap();
        assert_eq!(modified(format!(".snapshots/{round}/open")), modified("open".into()));
    }
    file.write_all_at(b"later", 0).unwrap();
    drop(file);
    for round in 0..8 {
        assert_holds(pool.path(format!(".snapshots/{round}/open")), &data[..(round + 1) * 5 * MIB]);
    }
}

#[test]
fn nothing_changes_a_snapshot_and_its_permissions_hold() {
    let mut pool = Pool::mounted(3);
    pool.shell("chmod 755 .; cd mnt; mkdir d; echo old > f; echo secret > private; chmod 600 private");
    pool.ebrfs("snapshot create --name s mnt").exits(0);
    let at = |name: &str| pool.path(".snapshots/s").join(name);
    for refusal in [
        errno(File::options().write(true).open(at("f"))),
        errno(File::options().read(true).append(true).open(at("f"))),
        errno(File::create(at("new"))),
        errno(File::options().write(true).custom_flags(libc::O_TMPFILE).open(at("d"))),
        errno(fs::create_dir(at("d/new"))),
        errno(fs::remove_file(at("f"))),
        errno(fs::remove_dir(at("d"))),
        errno(fs::rename(at("f"), pool.path("out"))),
        errno(fs::rename(pool.path("f"), at("f"))),
        errno(fs::hard_link(pool.path("f"), at("new"))),
        errno(fs::set_permissions(at("f"), Permissions::from_mode(0o777))),
        errno(File::open(at("f")).unwrap().set_modified(SystemTime::UNIX_EPOCH)),
        errno(rustix::fs::setxattr(at("f"), "user.a", b"", rustix::fs::XattrFlags::empty())),
        errno(fs::create_dir(pool.path(".snapshots/new"))),
        errno(fs::remove_dir(pool.path(".snapshots/s"))),
        errno(fs::rename(pool.path(".snapshots/s"), pool.path(".snapshots/t"))),
        errno(fs::remove_dir(pool.path(".snapshots"))),
        errno(fs::rename(pool.path(".snapshots"), pool.path("moved"))),
        errno(fs::rename(pool.path("d"), pool.path(".snapshots"))),
    ] {
        assert_eq!(refusal, libc::EROFS);
    }
    assert_eq!(errno(fs::hard_link(at("f"), pool.path("twin"))), libc::EXDEV);
    assert_holds(at("f"), b"old\n");
    assert_ne!(at("f").metadata().unwrap().ino(), pool.path("f").metadata().unwrap().ino());
    pool.become_nobody();
    pool.shell("cat mnt/.snapshots/s/f; ! cat mnt/.snapshots/s/private");
    pool.ebrfs("snapshot delete --name s mnt").exits(1).says(&["only root"]);
}

#[test]
fn deleting_in_any_order_frees_what_only_that_snapshot_held() {
    let pool = Pool::mounted(6);
    let used = || pool.status()["used_bytes"].as_u64().unwrap() as usize / MIB;
    fs::write(pool.path("all"), noise(9, 16 * MIB)).unwrap();
    for (seed, size) in [(0, 1), (1, 2), (2, 4), (3, 8)] {
        fs::write(pool.path("own"), noise(seed, size * MIB)).unwrap();
        pool.ebrfs(&format!("snapshot create --name {seed} mnt")).exits(0);
    }
    pool.shell("rm mnt/all mnt/own");
    let (full, held) = (pool.bytes_on_disks(), File::open(pool.path(".snapshots/1/own")).unwrap());
    assert_eq!(used(), 31);
    for (name, left) in [(1, 29), (3, 21), (0, 20)] {
        pool.ebrfs(&format!("snapshot delete --name {name} mnt")).exits(0);
        assert_eq!(used(), left);
        assert_holds(pool.path(".snapshots/2/own"), &noise(2, 4 * MIB));
    }
    assert_eq!(errno(held.read_at(&mut [0], 0)), libc::ESTALE);
    drop(held);
    pool.unmount();
    pool.ebrfs("snapshot delete --name 2 DISKS").exits(0);
    assert_eq!(used(), 0);
    assert!(full > 31 * MIB && pool.bytes_on_disks() < 4 * MIB, "{} are left", pool.bytes_on_disks());
}

#[test]
fn the_commands_work_unmounted_and_refuse_bad_names() {
    let pool = Pool::new(3);
    pool.ebrfs("create DISKS").exits(0);
    let run = |action: &str, name: &str| {
        pool.run(pool.command(&format!("snapshot {action} DISKS")).arg(format!("--name={name}")))
    };
    let (odd, longest) = ("-a \"b\"\n\u{1b}ä", "n".repeat(255));
    for name in [odd, &longest] {
        run("create", name).exits(0);
    }
    let too_long = "n".repeat(100_000);
    for (name, reason) in
        [("", "empty"), ("a/b", "slash"), ("..", ".."), (".", ".."), (&too_long, "too long"), (odd, "exists")]
    {
        run("create", name).exits(1).says(&[reason]);
    }
    run("delete", "absent").exits(1).says(&["no snapshot named \"absent\""]);
    assert_eq!(listed(&pool, "DISKS"), [odd, &longest]);
    let created = pool.ebrfs("snapshot list --json DISKS").json()[0]["created"].as_u64().unwrap();
    assert!(
        SystemTime::UNIX_EPOCH.elapsed().unwrap().abs_diff(Duration::from_secs(created)).as_secs() < 3600
    );
    pool.ebrfs("mount -o ro DISKS mnt").exits(0);
    assert_eq!(names(pool.path(".snapshots")), [odd, &longest]);
    pool.ebrfs("snapshot create --name more mnt").exits(1).says(&["read-only"]);
}

#[test]
fn the_schedule_of_the_config_takes_and_thins_out_snapshots() {
    let pool = Pool::new(3);
    fs::write(pool.root.join("config"), "disks = ['d0', 'd1', 'd2']\nsnapshots = '2 x 1s'\n").unwrap();
    pool.ebrfs("mount --create --config config mnt").exits(0);
    pool.ebrfs("snapshot create --name mine mnt").exits(0);
    let file = File::create(pool.path("file")).unwrap();
    for content in ["a", "b", "c", "d"] {
        file.write_all_at(content.as_bytes(), 0).unwrap();
        let has_it = |name: &String| {
            fs::read(pool.path(format!(".snapshots/{name}/file"))).is_ok_and(|it| it == content.as_bytes())
        };
        eventually("a snapshot has the change", || listed(&pool, "mnt").iter().any(has_it));
    }
    eventually("two are left", || listed(&pool, "mnt").len() == 3);
    assert_eq!(listed(&pool, "mnt")[0], "mine");
}

#[test]
fn a_full_pool_is_emptied_by_deleting_files_and_their_snapshot() {
    let pool = Pool::on_small_disks(&[32; 3]);
    pool.ebrfs("mount --create DISKS mnt").exits(0);
    let data = noise(1, MIB);
    (0..20).for_each(|index| write_synced(pool.path(format!("kept{index}")), &data));
    pool.ebrfs("snapshot create --name s mnt").exits(0);
    let fill = || {
        (0..).take_while(|index| try_write_synced(pool.path(format!("new{index}")), &data).is_ok()).count()
    };
    let before = fill();
    pool.shell("rm mnt/*");
    assert_holds(pool.path(".snapshots/s/kept19"), &data);
    pool.ebrfs("snapshot delete --name s mnt").exits(0);
    assert!(fill() >= before + 18);
}

#[test]
fn a_snapshot_does_not_wait_for_a_growing_file_to_end() {
    let pool = Pool::mounted(3);
    let (mut file, data) = (File::create(pool.path("growing")).unwrap(), noise(1, MIB));
    file.write_all(&data).unwrap();
    let mut command = pool.spawn(&mut pool.command("snapshot create --name s mnt"));
    while command.try_wait().unwrap().is_none() {
        file.write_all(&data[..64 * KIB]).unwrap();
        assert!(file.stream_position().unwrap() < 2 << 30, "the snapshot follows the writer");
    }
    pool.finish(command).exits(0);
    assert!(fs::read(pool.path(".snapshots/s/growing")).unwrap().starts_with(&data));
}
