//! What has been heard of each object, and which has enough to be assembled. Time is an argument.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::assembly::{Job, Outcome, Place};
use super::losses::Losses;
use super::spool::{Cell, Spool};
use crate::air::flute::{Description, FlutePacket, Instances, ObjectId};
use crate::file::FilePath;
use crate::limits;

/// An object is forgotten once it has been silent for two windows and this long.
const PATIENCE: Duration = Duration::from_secs(60);
const WARNINGS: usize = 1_000;

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    #[default]
    Collecting,
    /// Waiting to be assembled, or being so. Its symbols must stay where they are.
    Ready,
    InPlace,
}

#[derive(Default)]
struct Object {
    /// Symbols that come before it are kept too.
    description: Option<Description>,
    symbols: HashMap<Place, Cell>,
    /// Once there is a description: how many symbols each block has, and how many have enough.
    counts: HashMap<u32, u32>,
    full_blocks: u32,
    stage: Stage,
    first_heard: Duration,
    last_heard: Duration,
    last_number: Option<u64>,
}

impl Object {
    fn count(&mut self, block: u32) {
        if let Some(file) = &self.description {
            let count = self.counts.entry(block).or_default();
            *count += 1;
            self.full_blocks += u32::from(*count == file.blocks.len(block));
        }
    }

    fn has_enough(&self) -> bool {
        self.description
            .as_ref()
            .is_some_and(|file| file.size == 0 || self.full_blocks == file.blocks.count)
    }

    fn start_over(&mut self, spool: &Spool) {
        spool.free(std::mem::take(&mut self.symbols).into_values());
        self.counts = HashMap::new();
        self.full_blocks = 0;
        self.stage = Stage::Collecting;
    }

    fn describe(&mut self, file: Description, spool: &Spool) {
        // Its TOI has been given to another file.
        if self.description.is_some() {
            self.start_over(spool);
        }
        let misfits = self
            .symbols
            .extract_if(|(block, id), cell| !file.admits(*block, *id, cell.length.into()));
        spool.free(misfits.map(|(_, cell)| cell));
        self.description = Some(file);
        for (block, _) in self.symbols.keys().copied().collect::<Vec<_>>() {
            self.count(block);
        }
    }
}

pub struct Collector {
    spool: Arc<Spool>,
    instances: Instances,
    objects: HashMap<ObjectId, Object>,
    /// Files that were announced, and forgotten before they were whole.
    abandoned: BTreeSet<FilePath>,
    ready: VecDeque<ObjectId>,
    is_assembling: bool,
    tidied_at: Duration,
    warned: HashSet<String>,
    pub most_symbols: usize,
    pub packets: u64,
    pub ignored: u64,
    pub losses: Losses,
}

impl Collector {
    pub fn new(spool: Arc<Spool>) -> Self {
        Self {
            spool,
            instances: Instances::default(),
            objects: HashMap::new(),
            abandoned: BTreeSet::new(),
            ready: VecDeque::new(),
            is_assembling: false,
            tidied_at: Duration::ZERO,
            warned: HashSet::new(),
            most_symbols: limits::RECEIVED_SYMBOLS,
            packets: 0,
            ignored: 0,
            losses: Losses::default(),
        }
    }

    pub fn hear(&mut self, datagram: &[u8], at: Duration) -> io::Result<()> {
        let Some(packet) = FlutePacket::read(datagram) else {
            self.ignored += 1;
            return Ok(());
        };
        self.packets += 1;
        if at > self.tidied_at + PATIENCE {
            self.forget_silent(at);
        }
        if self.is_full() && !self.make_room(at) {
            return Ok(());
        }
        if !packet.is_fdt() {
            return self.hear_symbol(&packet, at);
        }
        let Some(xml) = self.instances.hear(&packet) else {
            return Ok(());
        };
        let Some(files) = Description::read_all(&xml) else {
            self.warn("an FDT is damaged".into());
            return Ok(());
        };
        for file in files {
            match file {
                Ok(file) => self.hear_description(
                    ObjectId {
                        toi: file.toi,
                        ..packet.object
                    },
                    file,
                    at,
                ),
                Err(why) => self.warn(why),
            }
        }
        Ok(())
    }

    fn hear_description(&mut self, id: ObjectId, file: Description, at: Duration) {
        let object = heard(&mut self.objects, id, at);
        if object.description.as_ref() != Some(&file) && object.stage != Stage::Ready {
            object.describe(file, &self.spool);
        }
        self.queue_if_ready(id);
    }

    fn hear_symbol(&mut self, packet: &FlutePacket, at: Duration) -> io::Result<()> {
        let object = heard(&mut self.objects, packet.object, at);
        let place = (packet.block, packet.symbol);
        if let Some(file) = &object.description {
            if file.scheme != packet.scheme || !file.admits(place.0, place.1, packet.payload.len())
            {
                return Ok(());
            }
            self.losses.note(file, place, &mut object.last_number);
        }
        if object.stage != Stage::InPlace && !object.symbols.contains_key(&place) {
            object
                .symbols
                .insert(place, self.spool.put(packet.payload)?);
            object.count(packet.block);
            self.queue_if_ready(packet.object);
        }
        Ok(())
    }

    fn queue_if_ready(&mut self, id: ObjectId) {
        if let Some(object) = self.objects.get_mut(&id)
            && object.stage == Stage::Collecting
            && object.has_enough()
        {
            object.stage = Stage::Ready;
            self.ready.push_back(id);
        }
    }

    /// One at a time, and in order, so an old version never takes the place of a new one.
    pub fn next_job(&mut self) -> Option<Job> {
        if self.is_assembling {
            return None;
        }
        let id = self.ready.pop_front()?;
        let object = self.objects.get(&id)?;
        let job = Job {
            object: id,
            description: object.description.clone()?,
            first_heard: object.first_heard,
            symbols: object
                .symbols
                .iter()
                .map(|(place, cell)| (*place, *cell))
                .collect(),
        };
        self.is_assembling = true;
        Some(job)
    }

    pub fn is_assembling(&self) -> bool {
        self.is_assembling
    }

    pub fn settle(&mut self, job: &Job, outcome: io::Result<Outcome>) {
        self.is_assembling = false;
        let Some(object) = self.objects.get_mut(&job.object) else {
            return;
        };
        let path = job.description.path.as_str();
        match outcome {
            Ok(Outcome::NeedsMore) => {
                object.stage = Stage::Collecting;
                if object.symbols.len() > job.symbols.len() {
                    self.queue_if_ready(job.object);
                }
            }
            Ok(Outcome::InPlace) => {
                object.start_over(&self.spool);
                object.stage = Stage::InPlace;
                self.abandoned.remove(path);
            }
            Ok(Outcome::WrongSum) => {
                object.start_over(&self.spool);
                self.warn(format!(
                    "file {path:?} does not match its checksum; receiving it again"
                ));
            }
            Err(error) => {
                object.start_over(&self.spool);
                self.warn(format!(
                    "cannot write file {path:?}: {error}; receiving it again"
                ));
            }
        }
    }

    /// The files that have been announced and are not in place.
    pub fn unfinished(&self) -> BTreeSet<FilePath> {
        let unfinished = self
            .objects
            .values()
            .filter(|object| object.stage != Stage::InPlace);
        unfinished
            .filter_map(|object| Some(object.description.as_ref()?.path.clone()))
            .chain(self.abandoned.iter().cloned())
            .collect()
    }

    /// An object whose window is not known may be one that is sent very seldom, and stays while there is room.
    fn forget_silent(&mut self, now: Duration) {
        self.tidied_at = now;
        let is_gone = |_: &ObjectId, object: &mut Object| {
            let window = object.description.as_ref().and_then(|file| file.window);
            object.stage != Stage::Ready
                && window.is_some_and(|window| now > object.last_heard + 2 * window + PATIENCE)
        };
        for (_, object) in self.objects.extract_if(is_gone).collect::<Vec<_>>() {
            self.forget(object);
        }
    }

    fn forget(&mut self, mut object: Object) {
        if object.stage != Stage::InPlace && self.abandoned.len() < limits::RECEIVED_OBJECTS {
            self.abandoned
                .extend(object.description.take().map(|file| file.path));
        }
        object.start_over(&self.spool);
    }

    fn is_full(&self) -> bool {
        self.spool.len() >= self.most_symbols || self.objects.len() >= limits::RECEIVED_OBJECTS
    }

    /// Frees a tenth. What has fallen silent goes first, and then the youngest, so that the oldest can finish.
    fn make_room(&mut self, now: Duration) -> bool {
        self.warn("more is on air than can be kept at once, so some files will take longer than their windows".into());
        let loose = self
            .objects
            .iter()
            .filter(|(_, object)| object.stage != Stage::Ready);
        let mut order: Vec<_> = loose
            .map(|(id, object)| {
                (
                    now <= object.last_heard + PATIENCE,
                    Reverse(object.first_heard),
                    *id,
                )
            })
            .collect();
        order.sort_unstable();
        for (.., id) in order {
            let lacks_objects = self.objects.len() > limits::RECEIVED_OBJECTS / 10 * 9;
            let lacks_symbols = self.spool.len() > self.most_symbols / 10 * 9;
            if (lacks_objects || lacks_symbols && !self.objects[&id].symbols.is_empty())
                && let Some(object) = self.objects.remove(&id)
            {
                self.forget(object);
            }
        }
        !self.is_full()
    }

    /// Each warning is given once.
    fn warn(&mut self, warning: String) {
        if self.warned.len() < WARNINGS && !self.warned.contains(&warning) {
            tracing::warn!("{warning}");
            self.warned.insert(warning);
        }
    }
}

fn heard(objects: &mut HashMap<ObjectId, Object>, id: ObjectId, at: Duration) -> &mut Object {
    let object = objects.entry(id).or_insert_with(|| Object {
        first_heard: at,
        ..Object::default()
    });
    object.last_heard = at;
    object
}
