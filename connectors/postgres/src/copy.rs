//! Splits one row of `COPY … TO STDOUT` in text format into its values.

use std::ops::Range;

/// Reused from row to row, so that reading allocates nothing.
#[derive(Default)]
pub struct CopyRow {
    text: Vec<u8>,
    fields: Vec<Option<Range<usize>>>,
}

impl CopyRow {
    pub fn read(&mut self, line: &[u8]) -> &Self {
        self.text.clear();
        self.fields.clear();
        for field in line.strip_suffix(b"\n").unwrap_or(line).split(|byte| *byte == b'\t') {
            let start = self.text.len();
            if field.contains(&b'\\') {
                self.unescape(field);
            } else {
                self.text.extend_from_slice(field);
            }
            self.fields.push((field != b"\\N").then_some(start..self.text.len()));
        }
        self
    }

    /// The server writes no octal or hexadecimal escapes.
    fn unescape(&mut self, field: &[u8]) {
        let mut bytes = field.iter().copied();
        while let Some(byte) = bytes.next() {
            self.text.push(match (byte == b'\\').then(|| bytes.next()).flatten() {
                None => byte,
                Some(b'b') => 0x08,
                Some(b'f') => 0x0c,
                Some(b'n') => b'\n',
                Some(b'r') => b'\r',
                Some(b't') => b'\t',
                Some(b'v') => 0x0b,
                Some(other) => other,
            });
        }
    }

    /// `None` for NULL, and past the last value.
    pub fn get(&self, field: usize) -> Option<&[u8]> {
        self.text.get(self.fields.get(field)?.clone()?)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn null_differs_from_empty_and_from_its_own_spelling() {
        let mut row = super::CopyRow::default();
        let row = row.read(b"\\N\t\t\\\\N\ta\\tb\\n\n");
        assert_eq!(
            [0, 1, 2, 3, 4].map(|field| row.get(field)),
            [None, Some(&b""[..]), Some(b"\\N"), Some(b"a\tb\n"), None]
        );
    }
}
