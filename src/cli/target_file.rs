//! Reads a list of targets from CSV or JSON Lines, as people and spreadsheets save them.

use std::path::Path;

use serde_json::value::RawValue;

use crate::erase::targets::{Wanted, raw};
use crate::error::{Kind, Result};
use crate::text_file;

const MAX_FILE_MB: u64 = 64;
/// A title and notes may stand above the header.
const HEADER_WITHIN: usize = 20;

pub struct Line {
    pub number: usize,
    pub target: Wanted,
    /// The key without the spaces round its parts, if it has any.
    pub trimmed: Option<Box<RawValue>>,
}

impl Line {
    pub fn trim_key(&mut self) {
        self.target.key = self.trimmed.take().or(self.target.key.take());
    }
}

pub fn read(path: &Path) -> Result<Vec<Line>> {
    let text = text_file::read(path, MAX_FILE_MB, Kind::BadRequest)?;
    parse(&text).map_err(|problem| {
        Kind::BadRequest.error(format!("{}: {problem}. Nothing was filed", path.display()))
    })
}

pub fn parse(text: &str) -> Result<Vec<Line>, String> {
    let first = text.lines().map(str::trim).find(|line| !is_filler(line)).unwrap_or_default();
    let lines = match first.chars().next() {
        Some('{') => json_lines(text)?,
        Some('[') => {
            return Err("this is a JSON array; write one object on each line instead".into());
        }
        Some(_) => csv(text)?,
        None => Vec::new(),
    };
    if lines.is_empty() { Err("it lists no targets".into()) } else { Ok(lines) }
}

fn is_filler(line: &str) -> bool {
    line.is_empty() || line.starts_with('#') || line.starts_with("//")
}

fn json_lines(text: &str) -> Result<Vec<Line>, String> {
    let read = |(index, line): (usize, &str)| {
        let fail = |problem: String| format!("line {}: {problem}", index + 1);
        let fields: std::collections::BTreeMap<String, &RawValue> = serde_json::from_str(line.trim_end_matches(','))
            .map_err(|_| fail("expected one JSON object, such as {\"table\": \"posts\", \"key\": [4], \"column\": \"location\"}".into()))?;
        let known = ["table", "key", "match", "column", "row"];
        let fields = fields.into_iter().map(|(name, value)| (name.trim().to_lowercase(), value));
        let fields: std::collections::BTreeMap<_, _> = fields
            .filter(|(name, value)| known.contains(&name.as_str()) && value.get() != "null")
            .collect();
        let target = crate::daemon::intake::parse(&serde_json::to_vec(&fields).unwrap_or_default())
            .map_err(|error| fail(error.message))?;
        Ok(Line { number: index + 1, target, trimmed: None })
    };
    text.lines()
        .map(|line| line.trim().trim_start_matches('\u{feff}'))
        .enumerate()
        .filter(|(_, line)| !is_filler(line))
        .map(read)
        .collect()
}

/// Where each field is.
struct Header {
    names: Vec<String>,
    table: usize,
    keys: Vec<usize>,
    column: Option<usize>,
    row: Option<usize>,
}

fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(text.as_bytes())
}

fn header_names(record: &csv::StringRecord) -> Vec<String> {
    record
        .iter()
        .map(|name| {
            name.trim_matches(|c: char| c.is_whitespace() || c == '"' || c == '\u{feff}')
                .to_lowercase()
        })
        .collect()
}

impl Header {
    fn read(line: &str, delimiter: u8) -> Option<Self> {
        let names = header_names(&reader(line, delimiter).records().next()?.ok()?);
        let find = |wanted: &str| names.iter().position(|name| name == wanted);
        let part = |name: &String| {
            name.strip_prefix("key")?
                .trim_start_matches([' ', '_'])
                .parse::<u32>()
                .ok()
                .or((name == "key").then_some(0))
        };
        let mut keys: Vec<usize> =
            (0..names.len()).filter(|place| part(&names[*place]).is_some()).collect();
        keys.sort_by_key(|place| part(&names[*place]));
        Some(Self {
            table: find("table")?,
            keys: Some(keys).filter(|keys| !keys.is_empty())?,
            column: find("column"),
            row: find("row"),
            names,
        })
    }

    fn line(&self, record: &csv::StringRecord, number: usize) -> Result<Line, String> {
        let fail = |problem: &str| Err(format!("line {number}: {problem}"));
        let field = |place: Option<usize>| {
            place.and_then(|place| record.get(place)).map(str::trim).filter(|text| !text.is_empty())
        };
        if record.iter().skip(self.names.len()).any(|extra| !extra.trim().is_empty()) {
            return fail(
                "it has more fields than the header; put quotes round a key that holds the separator",
            );
        }
        let row = match field(self.row).map(str::to_lowercase).as_deref() {
            Some("true" | "t" | "yes" | "y" | "1" | "x") => true,
            None | Some("false" | "f" | "no" | "n" | "0") => false,
            Some(_) => return fail("`row` must be true, false or empty"),
        };
        let mut parts: Vec<&str> =
            self.keys.iter().map(|place| record.get(*place).unwrap_or_default()).collect();
        while parts.pop_if(|part| part.trim().is_empty()).is_some() {}
        let (Some(table), false) = (field(Some(self.table)), parts.is_empty()) else {
            return fail("it needs a table and a key");
        };
        if field(self.column).is_some() == row {
            return fail("it needs either a column, or true under `row` for the whole row");
        }
        let listed = (parts.len() == 1)
            .then(|| serde_json::from_str::<Vec<&RawValue>>(parts[0]).ok())
            .flatten();
        let trimmed: Vec<&str> = parts.iter().map(|part| part.trim()).collect();
        let (key, trimmed) = match listed {
            Some(listed) => (raw(&listed), None),
            None => (raw(&parts), raw(&trimmed).filter(|_| trimmed != parts)),
        };
        Ok(Line {
            number,
            trimmed,
            target: Wanted {
                table: table.to_owned(),
                key,
                matching: None,
                column: field(self.column).map(str::to_owned),
                row,
            },
        })
    }
}

fn csv(text: &str) -> Result<Vec<Line>, String> {
    let candidates = text
        .lines()
        .take(HEADER_WITHIN)
        .enumerate()
        .flat_map(|(index, line)| b",;\t|".map(|delimiter| (index, line, delimiter)));
    let found = candidates.into_iter().find_map(|(index, line, delimiter)| {
        Some((index, delimiter, Header::read(line, delimiter)?))
    });
    let (index, delimiter, header) =
        found.ok_or("it has no header; the first line must name the fields: table,key,column")?;
    let body = text.splitn(index + 2, '\n').nth(index + 1).unwrap_or_default();
    let (mut lines, mut number, mut counted) = (Vec::new(), index + 2, 0);
    for record in reader(body, delimiter).records() {
        let record = record.map_err(|_| format!("after line {number}: this is not valid CSV"))?;
        // The reader's own line numbers leave out the empty lines before a record.
        let start = record.position().map_or(counted, |position| position.byte() as usize);
        let start =
            start + body.as_bytes()[start..].iter().take_while(|byte| **byte == b'\n').count();
        number += body.as_bytes()[counted..start].iter().filter(|byte| **byte == b'\n').count();
        counted = start;
        let is_blank = record.iter().all(|field| field.trim().is_empty());
        let is_comment = record.len() < header.names.len() && record[0].starts_with('#');
        if !is_blank && !is_comment && header_names(&record) != header.names {
            lines.push(header.line(&record, number)?);
        }
    }
    Ok(lines)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn targets(text: &str) -> Vec<(usize, String)> {
        parse(text)
            .unwrap()
            .iter()
            .map(|line| (line.number, serde_json::to_string(&line.target).unwrap()))
            .collect()
    }

    #[test]
    fn an_untidy_spreadsheet_reads_like_a_clean_one() {
        let text = "Erasures, May;;\nsep=;\n Column ;Ticket;TABLE;Key 2;key1;Row\n\nnote;7;t;b;\"a;\n1\"\n;;;;\n# done\n;8;t;;[1,\"x\"];Yes\n";
        let expected = [
            (5, r#"{"table":"t","key":["a;\n1","b"],"column":"note"}"#),
            (9, r#"{"table":"t","key":[1,"x"],"row":true}"#),
        ];
        assert_eq!(targets(text), expected.map(|(number, target)| (number, target.to_owned())));
    }

    #[test]
    fn json_lines_keep_every_digit() {
        let text = "\n{\"Table\": \"t\", \"key\": 12345678901234567890.10, \"column\": \"c\", \"ticket\": 1}\n";
        assert_eq!(
            targets(text),
            [(2, r#"{"table":"t","key":12345678901234567890.10,"column":"c"}"#.to_owned())]
        );
    }

    #[test]
    fn a_bad_line_is_named_and_an_empty_column_never_means_the_row() {
        for (text, expected) in [
            ("table,key,column\nt,1,c\n\nt,2,\n", "line 4: it needs either a column"),
            ("table,key,column\nt,1,2,c\n", "line 2: it has more fields"),
            ("table,key,column\nt,,c\n", "line 2: it needs a table and a key"),
            ("t,1,c\n", "it has no header"),
            ("table,key,column\n", "it lists no targets"),
            ("{\"table\": \"t\"}\n{\"table\": \n", "line 2: expected one JSON object"),
        ] {
            let problem = parse(text).err().unwrap();
            assert!(problem.starts_with(expected), "{problem}");
        }
    }
}
