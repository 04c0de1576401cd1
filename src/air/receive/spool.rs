//! Where symbols wait until their file is whole: one file with no name, which leaves no trace.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;

use parking_lot::Mutex;

/// Where one symbol is.
#[derive(Clone, Copy)]
pub struct Cell {
    /// In `GRAIN`s.
    place: u32,
    pub length: u16,
}

const GRAIN: u64 = 64;

impl Cell {
    fn grains(length: u16) -> u32 {
        u64::from(length).div_ceil(GRAIN) as u32
    }
}

pub struct Spool(Mutex<Cells>);

struct Cells {
    file: File,
    end: u32,
    taken: usize,
    /// Places to use again, by their size.
    free: HashMap<u32, Vec<u32>>,
    free_count: usize,
}

impl Spool {
    pub fn new_in(folder: &Path) -> io::Result<Self> {
        Ok(Self(Mutex::new(Cells {
            file: tempfile::tempfile_in(folder)?,
            end: 0,
            taken: 0,
            free: HashMap::new(),
            free_count: 0,
        })))
    }

    /// How many symbols it holds.
    pub fn len(&self) -> usize {
        self.0.lock().taken
    }

    pub fn put(&self, symbol: &[u8]) -> io::Result<Cell> {
        let cells = &mut *self.0.lock();
        let length = u16::try_from(symbol.len()).map_err(io::Error::other)?;
        let grains = Cell::grains(length);
        let place = match cells.free.get_mut(&grains).and_then(Vec::pop) {
            Some(place) => {
                cells.free_count -= 1;
                place
            }
            None => {
                let end = cells
                    .end
                    .checked_add(grains)
                    .ok_or(io::ErrorKind::FileTooLarge)?;
                std::mem::replace(&mut cells.end, end)
            }
        };
        cells.file.seek(SeekFrom::Start(u64::from(place) * GRAIN))?;
        cells.file.write_all(symbol)?;
        cells.taken += 1;
        Ok(Cell { place, length })
    }

    pub fn get(&self, cell: Cell) -> io::Result<Vec<u8>> {
        let file = &mut self.0.lock().file;
        let mut symbol = vec![0; cell.length.into()];
        file.seek(SeekFrom::Start(u64::from(cell.place) * GRAIN))?;
        file.read_exact(&mut symbol)?;
        Ok(symbol)
    }

    /// The disk's space is given back whenever nothing is waiting.
    pub fn free(&self, freed: impl IntoIterator<Item = Cell>) {
        let cells = &mut *self.0.lock();
        for cell in freed {
            cells.taken -= 1;
            if cells.free_count < crate::limits::RECEIVED_SYMBOLS {
                cells.free_count += 1;
                cells
                    .free
                    .entry(Cell::grains(cell.length))
                    .or_default()
                    .push(cell.place);
            }
        }
        if cells.taken == 0 && cells.end > 0 && cells.file.set_len(0).is_ok() {
            cells.end = 0;
            cells.free = HashMap::new();
            cells.free_count = 0;
        }
    }
}
