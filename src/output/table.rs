//! Aligned columns, for three rows or for a million.
//!
//! Rows are printed a page at a time, so a full table needs no memory and starts at once. Columns never narrow, and
//! the last one wraps.

use anyhow::Result;
use peregrine_common::text;

use super::Output;

const PAGE_ROWS: usize = 256;
/// The least room in which the last column wraps. With less, a cell that does not fit goes on a line of its own.
const LEAST_WRAP_WIDTH: usize = 20;
const NOTE_INDENT: &str = "    ";

pub struct Table<'a, 'b> {
    out: &'a mut Output<'b>,
    right_aligned: Vec<bool>,
    widths: Vec<usize>,
    page: Vec<Line>,
    empty: bool,
}

enum Line {
    Row(Vec<String>),
    Note(String),
}

impl<'a, 'b> Table<'a, 'b> {
    /// Starts a table. A heading that begins with `>` marks a column of numbers, which is aligned to the right.
    pub fn new(out: &'a mut Output<'b>, headings: &[&str]) -> Self {
        let right_aligned = headings.iter().map(|heading| heading.starts_with('>')).collect();
        let mut table = Table { out, right_aligned, widths: vec![0; headings.len()], page: Vec::new(), empty: true };
        table.add(headings.iter().map(|heading| heading.trim_start_matches('>').to_owned()));
        table
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) -> Result<()> {
        self.empty = false;
        self.add(cells);
        if self.page.len() >= PAGE_ROWS { self.print_page() } else { Ok(()) }
    }

    /// Adds a note under the last row.
    pub fn note(&mut self, note: impl Into<String>) {
        self.page.push(Line::Note(note.into()));
    }

    /// Prints the remaining rows, or `if_empty` if the table has no rows at all.
    pub fn finish(mut self, if_empty: &str) -> Result<()> {
        if self.empty { self.out.line(if_empty) } else { self.print_page() }
    }

    fn add(&mut self, cells: impl IntoIterator<Item = String>) {
        let cells: Vec<_> = cells.into_iter().map(|cell| text::safe(&cell).into_owned()).collect();
        for (width, cell) in self.widths.iter_mut().zip(&cells) {
            *width = cell.chars().count().max(*width);
        }
        self.page.push(Line::Row(cells));
    }

    fn print_page(&mut self) -> Result<()> {
        for line in std::mem::take(&mut self.page) {
            match line {
                Line::Row(cells) => self.print_row(&cells)?,
                Line::Note(note) => self.out.hanging(NOTE_INDENT, note)?,
            }
        }
        Ok(())
    }

    fn print_row(&mut self, cells: &[String]) -> Result<()> {
        let mut lead = String::new();
        for (column, cell) in cells.iter().enumerate() {
            let (width, is_last) = (self.widths[column], column + 1 == cells.len());
            let padded = match self.right_aligned[column] {
                true => format!("{cell:>width$}"),
                false if is_last => cell.clone(),
                false => format!("{cell:width$}"),
            };
            let room = self.out.width.saturating_sub(lead.chars().count());
            if padded.chars().count() > room && column > 0 && (!is_last || room < LEAST_WRAP_WIDTH) {
                self.out.hanging("", lead.trim_end())?;
                lead = NOTE_INDENT.into();
            }
            if is_last {
                return self.out.hanging(&lead, padded);
            }
            lead = lead + &padded + "  ";
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::output::on_terminal;

    fn printed(rows: &[[&str; 3]]) -> String {
        on_terminal(|out| {
            let mut table = Table::new(out, &["Name", ">AS", "Path"]);
            rows.iter().try_for_each(|row| table.row(row.map(String::from)))?;
            table.finish("nothing")
        })
    }

    #[test]
    fn columns_line_up_and_numbers_go_right() {
        assert_eq!(
            printed(&[["a", "64500", "1 2"], ["b\n", "7", ""]]),
            "Name     AS  Path\na     64500  1 2\nb\\n       7\n"
        );
        assert_eq!(printed(&[]), "nothing\n");
    }

    #[test]
    fn a_row_wider_than_the_terminal_loses_nothing() {
        let path = "64500 ".repeat(40);
        for name in ["x".to_owned(), "x".repeat(70), "x".repeat(79)] {
            let text = printed(&[[&name, "4200000000", path.trim()]]);
            assert_eq!(text.split_whitespace().count(), 3 + 2 + 40, "{text}");
        }
    }

    #[test]
    fn a_table_of_many_pages_has_one_heading_and_every_row() {
        assert_eq!(printed(&[["a", "1", "b"]; 3 * PAGE_ROWS]).lines().count(), 1 + 3 * PAGE_ROWS);
    }
}
