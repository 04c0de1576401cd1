//! `lacecast publish`: making the files on air match those on disk.

mod options;
mod output;
mod round;
mod watch;

use anyhow::Result;

pub use options::Publish;
use round::Publisher;

impl Publish {
    pub async fn run(self) -> Result<()> {
        let mut publisher = Publisher::new(&self)?;
        if self.watch {
            return watch::run(&self, publisher).await;
        }
        output::print(&publisher.round(&|_| false).await?, &self)
    }
}
