//! Reads the files that one value is parsed from.

use super::{LabelledFile, origin::Origin};
use crate::text::FileText;

const DEAD_FILE: &str = "the file, or its mounted folder, was replaced, renamed or deleted while a \
                         mount or an open descriptor held on to it, so changes may no longer reach \
                         this server; mount the folder that now holds the file, and restart";

/// What a group of files held at one time.
#[derive(PartialEq)]
pub struct Snapshot {
    /// The text of each file, or why some cannot be read.
    pub texts: Result<Vec<FileText>, String>,
    /// A message for each file that can be read, but is no longer the one that the operator edits.
    pub dead: Vec<String>,
}

pub struct FileGroup(Vec<(LabelledFile, FileKind)>);

enum FileKind {
    Regular(Origin),
    /// A pipe can be read only once, so its text is kept.
    Pipe(FileText),
}

impl FileGroup {
    /// Reads the files for the first time, and also returns their texts.
    pub fn open(files: Vec<LabelledFile>) -> Result<(Self, Vec<FileText>), String> {
        let texts = all_or_errors(files.iter().map(LabelledFile::read))?;
        let members = files.into_iter().zip(&texts).map(|(file, text)| {
            let kind = match file.path.is_file() {
                true => FileKind::Regular(Origin::of(&file.path)),
                false => FileKind::Pipe(text.clone()),
            };
            (file, kind)
        });
        Ok((Self(members.collect()), texts))
    }

    pub fn can_change(&self) -> bool {
        self.0.iter().any(|(_, kind)| matches!(kind, FileKind::Regular(_)))
    }

    pub fn labels(&self) -> String {
        self.0.iter().map(|(file, _)| file.label.as_str()).collect::<Vec<_>>().join(", ")
    }

    pub fn read(&self) -> Snapshot {
        let mut dead = Vec::new();
        let texts = all_or_errors(self.0.iter().map(|(file, kind)| match kind {
            FileKind::Regular(origin) => {
                if origin.is_dead(&file.path) {
                    dead.push(format!("{}: {DEAD_FILE}", file.label));
                }
                file.read()
            }
            FileKind::Pipe(text) => Ok(text.clone()),
        }));
        Snapshot { texts, dead }
    }
}

fn all_or_errors(
    texts: impl Iterator<Item = Result<FileText, String>>,
) -> Result<Vec<FileText>, String> {
    let texts: Vec<_> = texts.collect();
    let errors: Vec<_> = texts.iter().filter_map(|text| text.as_ref().err().cloned()).collect();
    if errors.is_empty() { texts.into_iter().collect() } else { Err(errors.join("\n")) }
}
