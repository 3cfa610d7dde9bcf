//! Reading a whole filesystem through its calls, and finding what was seen among the model's states.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use super::model::{Node, Stat, Tree, within};
use crate::fs::{self, Caller, Fs, Ino, Inode, Kind, Listed};

/// Bytes asked for at a time in a file that cannot be read whole.
const PIECE: usize = 24 << 10;

/// The model after one call.
#[derive(Clone)]
pub struct State {
    pub tree: Tree,
    /// Set if the call made a hole, which may be cut short: the file, the hole, and the bytes before.
    pub hole: Option<(Ino, Range<usize>, Rc<Vec<u8>>)>,
}

#[derive(Default)]
pub struct Sight {
    pub tree: Tree,
    /// Ranges that could not be read, and stand in `tree` as zeros.
    unread: BTreeMap<Ino, Vec<Range<usize>>>,
    /// Inodes whose records could not be read are left out of `tree`.
    pub errors: Vec<String>,
}

pub fn stat_of(inode: &Inode) -> Stat {
    let &Inode { mode, uid, gid, nlink, rdev, mtime, .. } = inode;
    Stat { mode, uid, gid, nlink, rdev, mtime }
}

/// All of a directory but the dots, a few names to a call.
fn list(fs: &Fs, directory: Ino) -> fs::Result<BTreeMap<Vec<u8>, Ino>> {
    let (mut names, mut position) = (BTreeMap::new(), 0);
    loop {
        let mut taken = 0;
        fs.list(directory, position, |listed: &Listed| {
            assert!(names.insert(listed.name.clone(), listed.ino).is_none(), "a name is listed twice");
            (position, taken) = (listed.position, taken + 1);
            taken < 5
        })?;
        if taken == 0 {
            assert_eq!(names.remove(&b"."[..]), Some(directory));
            assert!(names.remove(&b".."[..]).is_some());
            return Ok(names);
        }
    }
}

impl Sight {
    pub fn of(fs: &Fs) -> Sight {
        let (mut sight, mut waiting) = (Sight::default(), vec![Ino::SNAPSHOTS, Ino::ROOT]);
        while let Some(ino) = waiting.pop() {
            if sight.tree.0.contains_key(&ino) {
                continue;
            }
            match sight.node(fs, ino) {
                Ok(node) => {
                    waiting.extend(node.names.values());
                    sight.tree.0.insert(ino, Rc::new(node));
                }
                Err(error) => sight.note(ino, &error),
            }
        }
        sight
    }

    fn note(&mut self, ino: Ino, error: &fs::Error) {
        assert_eq!(error.errno(), libc::EIO, "{ino:?} has a name, yet reading it gives: {error}");
        self.errors.push(format!("{ino:?}: {error}"));
    }

    fn node(&mut self, fs: &Fs, ino: Ino) -> fs::Result<Node> {
        let inode = fs.attr(ino)?.inode;
        let mut node = Node { stat: stat_of(&inode), ..Node::default() };
        match inode.kind() {
            Kind::Directory => node.names = list(fs, ino)?,
            Kind::Symlink => node.data = Rc::new(fs.read_link(ino)?),
            Kind::File => node.data = Rc::new(self.data(fs, ino, inode.size as usize)),
            _ => {}
        }
        for name in fs.list_xattrs(ino, Caller::default())?.split(|&byte| byte == 0).filter(|n| !n.is_empty())
        {
            node.xattrs.insert(name.to_vec(), fs.xattr(ino, name)?);
        }
        Ok(node)
    }

    fn data(&mut self, fs: &Fs, ino: Ino, size: usize) -> Vec<u8> {
        // Not zeros, so that a hole that a read leaves untouched shows.
        let mut data = vec![0xa5; size];
        if fs.read(ino, 0, &mut data).is_ok_and(|len| len == size) {
            return data;
        }
        for (piece, start) in data.chunks_mut(PIECE).zip((0..).step_by(PIECE)) {
            match fs.read(ino, start as u64, piece) {
                Ok(len) => assert_eq!(len, piece.len(), "a read of {ino:?} is short"),
                Err(error) => {
                    self.note(ino, &error);
                    self.unread.entry(ino).or_default().push(start..start + piece.len());
                    piece.fill(0);
                }
            }
        }
        data
    }

    /// The first way in which what could be read is not `state`.
    pub fn difference(&self, state: &State) -> Option<String> {
        // A name that should not be there, or is missing, shows in its directory.
        self.tree.0.iter().find_map(|(&ino, seen)| {
            let Some(node) = state.tree.0.get(&ino) else { return Some(format!("{ino:?} should not exist")) };
            match () {
                () if seen.stat != node.stat => {
                    Some(format!("{ino:?} has {:?}, not {:?}", seen.stat, node.stat))
                }
                () if seen.names != node.names => {
                    Some(format!("{ino:?} lists {:?}, not {:?}", seen.names, node.names))
                }
                () if seen.xattrs != node.xattrs => Some(format!("{ino:?} has wrong extended attributes")),
                () if seen.data == node.data || seen.data == self.as_seen(ino, seen, node, state) => None,
                () => {
                    let at = seen.data.iter().zip(&*node.data).take_while(|(a, b)| a == b).count();
                    let (len, right) = (seen.data.len(), node.data.len());
                    Some(format!("{ino:?} has wrong bytes from {at}; it is {len} long and should be {right}"))
                }
            }
        })
    }

    /// The bytes of `node`, with a hole made only as far as it was seen and with zeros for what was not read.
    fn as_seen(&self, ino: Ino, seen: &Node, node: &Node, state: &State) -> Rc<Vec<u8>> {
        let mut node = node.clone();
        if let Some((_, hole, before)) = state.hole.as_ref().filter(|(file, ..)| *file == ino) {
            let hole = within(hole.clone(), before.len().min(seen.data.len()));
            let reached = hole.start + seen.data[hole.clone()].iter().take_while(|&&byte| byte == 0).count();
            node.write(reached.min(before.len()), &before[reached..hole.end]);
        }
        self.unread.get(&ino).into_iter().flatten().for_each(|range| node.zero(range.clone()));
        node.data
    }

    /// Panics unless what could be read agrees with one of `states`.
    pub fn expect_among(&self, states: &[State]) {
        if states.iter().rev().all(|state| self.difference(state).is_some()) {
            let [oldest, newest] = [0, states.len() - 1].map(|at| self.difference(&states[at]).unwrap());
            panic!(
                "the tree is none of the {} that it may be. Against the oldest: {oldest}. Against the newest: {newest}",
                states.len()
            );
        }
    }

    pub fn expect_whole(self) -> Sight {
        assert!(self.errors.is_empty(), "reads fail within the redundancy: {:?}", self.errors);
        self
    }
}
