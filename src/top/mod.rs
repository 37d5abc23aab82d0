//! `peregrine top`. On a terminal it redraws the screen. Anywhere else it prints a frame for each interval.

mod rates;
mod screen;

use std::io::{self, IsTerminal};
use std::sync::mpsc;
use std::time::Duration;

use anyhow::Result;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};

use self::rates::{Rates, Sample};
use self::screen::Screen;
use crate::output::{Format, Output};
use crate::router::{File, Router};

/// How often the keyboard is polled.
const KEY_POLL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Args {
    /// The time between updates
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u64).range(100..=3_600_000))]
    interval_ms: u64,
    /// Print this many updates and exit
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<usize>,
    /// Start with the largest flows, which the key f switches to and from
    #[arg(long)]
    flows: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    file: File,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let router = self.file.router()?;
        let first = Sample::take(&router)?;
        router.require(first.is_of_a_running_router())?;
        let mut screen = Screen::new(Rates::between(&first, &first), self.flows);
        let updates = sample(router, first, Duration::from_millis(self.interval_ms));

        if self.count.is_none() && !self.format.json && io::stdout().is_terminal() {
            let outcome = interact(ratatui::try_init()?, screen, &updates);
            ratatui::restore();
            return outcome;
        }
        Output::with(|out| {
            for rates in updates.iter().take(self.count.unwrap_or(usize::MAX)) {
                if self.format.json {
                    out.json(&rates)?;
                } else {
                    screen.update(rates);
                    screen.print(out)?;
                    out.line("")?;
                }
                out.flush()?;
            }
            Ok(())
        })
    }
}

/// Samples the router on a separate thread, so that the keyboard still works if the router stalls.
fn sample(router: Router, mut before: Sample, interval: Duration) -> mpsc::Receiver<Rates> {
    let (sender, updates) = mpsc::sync_channel(0);
    std::thread::spawn(move || {
        loop {
            std::thread::sleep(interval);
            // Skip a sample that fails. A process that restarted in the middle of an answer will be back for the next
            // one.
            let Ok(now) = Sample::take(&router) else { continue };
            if sender.send(Rates::between(&before, &now)).is_err() {
                return;
            }
            before = now;
        }
    });
    updates
}

fn interact(mut terminal: DefaultTerminal, mut screen: Screen, updates: &mpsc::Receiver<Rates>) -> Result<()> {
    loop {
        terminal.draw(|frame| screen.draw(frame))?;
        let event = loop {
            if let Ok(rates) = updates.try_recv() {
                screen.update(rates);
                break None;
            }
            if event::poll(KEY_POLL)? {
                break Some(event::read()?);
            }
        };
        let Some(Event::Key(key)) = event else { continue };
        match key.code {
            KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return Ok(()),
            KeyCode::Char('f') => screen.switch_view(),
            KeyCode::Down | KeyCode::Char('j') => screen.scroll(1),
            KeyCode::Up | KeyCode::Char('k') => screen.scroll(-1),
            KeyCode::PageDown | KeyCode::Char(' ') => screen.scroll(10),
            KeyCode::PageUp => screen.scroll(-10),
            _ => {}
        }
    }
}
