//! A filesystem in memory, as plain as can be: what each call should do, and what a mount should show.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use crate::fs::{Ino, Kind, Rename, Time};

pub type Name = Vec<u8>;
pub type Answer<T = ()> = Result<T, i32>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Stat {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub nlink: u32,
    pub rdev: u32,
    pub mtime: Time,
}

#[derive(Clone, Default, PartialEq)]
pub struct Node {
    pub stat: Stat,
    /// The bytes of a file, or the target of a link.
    pub data: Rc<Vec<u8>>,
    pub names: BTreeMap<Name, Ino>,
    pub xattrs: BTreeMap<Name, Vec<u8>>,
}

impl Node {
    pub fn kind(&self) -> Kind {
        Kind::of(self.stat.mode)
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == Kind::Directory
    }

    pub fn resize(&mut self, size: usize) {
        Rc::make_mut(&mut self.data).resize(size, 0);
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.resize(self.data.len().max(offset + bytes.len()));
        Rc::make_mut(&mut self.data)[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    pub fn zero(&mut self, range: Range<usize>) {
        let range = within(range, self.data.len());
        Rc::make_mut(&mut self.data)[range].fill(0);
    }
}

pub fn within(range: Range<usize>, len: usize) -> Range<usize> {
    range.start.min(len)..range.end.min(len)
}

/// Copies share their nodes. A node without a name stays here, where no mount will show it.
#[derive(Clone, Default)]
pub struct Tree(pub BTreeMap<Ino, Rc<Node>>);

impl Tree {
    pub fn get(&self, ino: Ino) -> &Node {
        &self.0[&ino]
    }

    pub fn edit(&mut self, ino: Ino) -> &mut Node {
        Rc::make_mut(self.0.get_mut(&ino).unwrap())
    }

    pub fn file(&mut self, ino: Ino) -> Answer<&mut Node> {
        match self.get(ino).kind() {
            Kind::File => Ok(self.edit(ino)),
            Kind::Directory => Err(libc::EISDIR),
            _ => Err(libc::EINVAL),
        }
    }

    pub fn lookup(&self, directory: Ino, name: &[u8]) -> Answer<Ino> {
        self.get(directory).names.get(name).copied().ok_or(libc::ENOENT)
    }

    fn holds(&self, top: Ino, ino: Ino) -> bool {
        top == ino || self.get(top).names.values().any(|&child| self.holds(child, ino))
    }

    fn add_name(&mut self, directory: Ino, name: &[u8], ino: Ino) {
        let is_directory = u32::from(self.get(ino).is_directory());
        self.edit(ino).stat.nlink += 1 + is_directory;
        let parent = self.edit(directory);
        parent.names.insert(name.to_vec(), ino);
        (parent.stat.nlink, parent.stat.mtime) = (parent.stat.nlink + is_directory, Time::now());
    }

    fn remove_name(&mut self, directory: Ino, name: &[u8]) {
        let ino = self.edit(directory).names.remove(name).unwrap();
        let is_directory = u32::from(self.get(ino).is_directory());
        self.edit(ino).stat.nlink -= 1 + is_directory;
        let parent = self.edit(directory);
        (parent.stat.nlink, parent.stat.mtime) = (parent.stat.nlink - is_directory, Time::now());
    }

    pub fn create(&mut self, directory: Ino, name: Option<&[u8]>, ino: Ino, node: Node) -> Answer {
        if name.is_some_and(|name| self.lookup(directory, name).is_ok()) {
            return Err(libc::EEXIST);
        }
        assert!(self.0.insert(ino, Rc::new(node)).is_none(), "{ino:?} is given out twice");
        name.into_iter().for_each(|name| self.add_name(directory, name, ino));
        Ok(())
    }

    pub fn link(&mut self, ino: Ino, directory: Ino, name: &[u8]) -> Answer {
        match () {
            () if self.get(ino).is_directory() => return Err(libc::EPERM),
            () if self.lookup(directory, name).is_ok() => return Err(libc::EEXIST),
            () => self.add_name(directory, name, ino),
        }
        Ok(())
    }

    pub fn remove(&mut self, directory: Ino, name: &[u8], as_directory: bool) -> Answer {
        let node = self.get(self.lookup(directory, name)?);
        match (as_directory, node.is_directory()) {
            (true, false) => return Err(libc::ENOTDIR),
            (false, true) => return Err(libc::EISDIR),
            _ if !node.names.is_empty() => return Err(libc::ENOTEMPTY),
            _ => self.remove_name(directory, name),
        }
        Ok(())
    }

    pub fn rename(&mut self, (from, old): (Ino, &[u8]), (to, new): (Ino, &[u8]), how: Rename) -> Answer {
        let (source, target) = (self.lookup(from, old)?, self.lookup(to, new).ok());
        match (how, target) {
            (Rename::NoReplace, Some(_)) => return Err(libc::EEXIST),
            (Rename::Exchange, None) => return Err(libc::ENOENT),
            _ if target == Some(source) => return Ok(()),
            _ if self.holds(source, to) => return Err(libc::EINVAL),
            (Rename::Exchange, Some(target)) if self.holds(target, from) => return Err(libc::EINVAL),
            (Rename::Exchange, Some(_)) => self.remove_name(to, new),
            (_, Some(_)) => self.remove(to, new, self.get(source).is_directory())?,
            (_, None) => {}
        }
        self.remove_name(from, old);
        self.add_name(to, new, source);
        target.filter(|_| how == Rename::Exchange).into_iter().for_each(|ino| self.add_name(from, old, ino));
        Ok(())
    }

    pub fn take_snapshot(&mut self, name: &[u8], number: u64) -> Answer {
        let root = Ino::root_of(number);
        let named: Vec<(Ino, Node)> = self
            .0
            .range(..Ino::SNAPSHOTS)
            .filter(|(_, it)| it.stat.nlink > 0)
            .map(|(ino, it)| (*ino, (**it).clone()))
            .collect();
        for (ino, mut node) in named {
            node.names.values_mut().for_each(|child| *child = root.beside(*child));
            assert!(self.0.insert(root.beside(ino), Rc::new(node)).is_none(), "{number} is given out twice");
        }
        self.edit(root).stat.nlink -= 2;
        self.add_name(Ino::SNAPSHOTS, name, root);
        Ok(())
    }

    pub fn delete_snapshot(&mut self, name: &[u8]) -> Answer {
        let root = self.lookup(Ino::SNAPSHOTS, name)?;
        self.remove_name(Ino::SNAPSHOTS, name);
        self.0.retain(|ino, _| ino.snapshot() != root.snapshot());
        Ok(())
    }

    pub fn set_xattr(
        &mut self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        must_exist: Option<bool>,
    ) -> Answer {
        let xattrs = &mut self.edit(ino).xattrs;
        match (must_exist, xattrs.contains_key(name), value) {
            (Some(true), false, _) => return Err(libc::ENODATA),
            (Some(false), true, _) => return Err(libc::EEXIST),
            (.., Some(value)) => xattrs.insert(name.to_vec(), value.to_vec()),
            (.., None) => xattrs.remove(name),
        };
        Ok(())
    }
}
