//! What the kernel says of a thread: whether it runs, and on which core.

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::proc_folder;

/// The fields of a `stat` file count from one. The second is a name in brackets, which may hold anything.
const FIRST_AFTER_NAME: usize = 3;
const STATE: usize = 3;
const CORE: usize = 39;

/// A thread's `stat` file. Each question reads it afresh.
pub struct ThreadStatus(File);

impl ThreadStatus {
    pub fn of_this_thread() -> Option<Self> {
        File::open("/proc/thread-self/stat").ok().map(Self)
    }

    /// For a thread of any process.
    pub fn of_thread(id: u32) -> Option<Self> {
        let folder = proc_folder(id).ok()?;
        File::open(folder.join("task").join(folder.file_name()?).join("stat")).ok().map(Self)
    }

    /// Whether the thread waits for an event, or has ended.
    pub fn is_asleep(&self) -> bool {
        self.field(STATE).is_none_or(|state| state == "S")
    }

    /// Whether the thread runs, or waits for a core.
    pub fn is_runnable(&self) -> bool {
        self.field(STATE).is_some_and(|state| state == "R")
    }

    /// The core on which the thread ran last.
    pub fn core(&self) -> Option<usize> {
        self.field(CORE)?.parse().ok()
    }

    fn field(&self, number: usize) -> Option<String> {
        let mut line = [0; 1024];
        let len = self.0.read_at(&mut line, 0).ok()?;
        let after_name = line[..len].rsplit(|byte| *byte == b')').next()?;
        let mut fields = str::from_utf8(after_name).ok()?.split_whitespace();
        fields.nth(number - FIRST_AFTER_NAME).map(String::from)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_with_brackets_and_spaces_does_not_hide_the_core() {
        let file = tempfile::tempfile().unwrap();
        let fields: Vec<_> = (4..=52).map(|field| field.to_string()).collect();
        file.write_all_at(format!("7 (a) b ) c) R {}\n", fields.join(" ")).as_bytes(), 0).unwrap();
        let status = ThreadStatus(file);
        assert!(status.is_runnable());
        assert_eq!(status.core(), Some(39));
    }
}
