//! Remembers what the headers in a file said about the bytes that follow them.

use std::ops::Range;

use super::sniff::safetensors::{self, TensorRun};
use super::sniff::{self, Format, Hint, tar};
use super::stretches::{MIN_STRETCH, Stretch};

/// Enough for writes that arrive a little out of order.
const KEPT: usize = 16;

#[derive(Debug, Clone)]
struct Region {
    /// Where its header starts.
    header: u64,
    body: Range<u64>,
    /// As seen from the start of the body.
    hint: Hint,
    /// The end of the file or tar member that holds it.
    limit: u64,
}

#[derive(Debug, Default)]
pub struct Regions {
    /// The newest last.
    known: Vec<Region>,
    /// The last large tar member, whose first bytes may come in a later piece.
    member: Option<Range<u64>>,
    /// If the file is a safetensors file.
    tensors: Vec<TensorRun>,
}

impl Regions {
    /// Reads the headers in `data`, and gives the parts of it that they or earlier ones describe,
    /// in order and without overlap.
    pub fn survey(&mut self, offset: u64, data: &[u8]) -> Vec<Stretch> {
        let end = offset.saturating_add(data.len() as u64);
        // These headers have been written again, and will be read again if they are still there.
        self.known.retain(|region| !(offset..end).contains(&region.header));
        let index = |at: u64| (at.clamp(offset, end) - offset) as usize;
        let mut found = Vec::new();
        if offset == 0 {
            self.tensors = safetensors::tensor_runs(data).unwrap_or_default();
        }
        if !self.tensors.is_empty() {
            let first = self.tensors.partition_point(|run| run.range.end <= offset);
            for run in self.tensors[first..].iter().take_while(|run| run.range.start < end) {
                let hint = run.hint.moved(offset.saturating_sub(run.range.start) as i64);
                found.push(Stretch { range: index(run.range.start)..index(run.range.end), hint });
            }
            return found;
        }
        let mut at = offset;
        while at < end {
            self.read_header(at, &data[index(at)..]);
            let covers = |region: &&Region| (region.header..region.body.end).contains(&at);
            let Some(region) = self.known.iter().rfind(covers) else {
                at = self.next_member(at, &data[index(at)..]);
                continue;
            };
            let start = region.body.start.max(at);
            let hint = region.hint.moved((start - region.body.start) as i64);
            found.push(Stretch { range: index(start)..index(region.body.end), hint });
            at = region.body.end;
        }
        found.retain(|stretch| !stretch.range.is_empty());
        found
    }

    /// Looks for a header at `at` if a file, a tar member or the next part of either starts there.
    fn read_header(&mut self, at: u64, data: &[u8]) {
        let continues = |region: &&Region| {
            let is_long = region.body.end - region.header >= MIN_STRETCH as u64;
            region.body.end == at
                && at < region.limit
                && (is_long || region.hint.format == Format::Fits)
        };
        let limit = match &self.member {
            _ if at == 0 => u64::MAX,
            Some(member) if member.start == at => member.end,
            _ => self.known.iter().rfind(continues).map_or(at, |region| region.limit),
        };
        let Some(header) = (limit > at).then(|| sniff::header(data)).flatten() else { return };
        let start = at.saturating_add(header.start).min(limit);
        let end = header.len.map_or(limit, |len| start.saturating_add(len).min(limit));
        if self.known.len() == KEPT {
            self.known.remove(0);
        }
        self.known.push(Region { header: at, body: start..end, hint: header.hint, limit });
    }

    /// The next place after `at` that is worth a look: the start of a large tar member or of a
    /// known region, or the end of `data`. Tar headers are recognised without following their chain,
    /// so this works from the middle of an archive.
    fn next_member(&mut self, at: u64, data: &[u8]) -> u64 {
        let starts = self.known.iter().map(|region| region.header);
        let starts = starts.chain(self.member.as_ref().map(|member| member.start));
        let stop =
            starts.filter(|start| *start > at).fold(at.saturating_add(data.len() as u64), u64::min);
        let first = (at.wrapping_neg() % tar::BLOCK as u64) as usize;
        let blocks = data[..(stop - at) as usize].get(first..).unwrap_or_default().as_chunks().0;
        for (index, block) in blocks.iter().enumerate() {
            if let Some(size) = tar::member_size(block).filter(|size| *size >= MIN_STRETCH as u64) {
                let start = at + (first + (index + 1) * tar::BLOCK) as u64;
                self.member = Some(start..start.saturating_add(size));
                return start;
            }
        }
        stop
    }
}
