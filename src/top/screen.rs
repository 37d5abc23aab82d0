//! What `top` shows. The text is the same on a screen and in a pipe; a screen adds two graphs and scrolling.

use std::collections::VecDeque;

use anyhow::Result;
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout};
use ratatui::style::Stylize;
use ratatui::text::Line;
use ratatui::widgets::{Block, Paragraph, RenderDirection, Sparkline};

use super::rates::{Rates, Session};
use crate::output::units::{duration, flags, optional, scaled};
use crate::output::{Output, Table};
use crate::show;

const HISTORY: usize = 256;
const DROP_ROWS: usize = 5;
const HEADINGS: [&str; 3] = ["Port ", "Drop reason ", "Neighbor "];

pub struct Screen {
    rates: Rates,
    /// Packets forwarded and routes changed each second, the newest first.
    history: VecDeque<[u64; 2]>,
    scrolled: u16,
    /// Whether the flows stand in place of the ports and the sessions.
    shows_flows: bool,
}

fn number(value: u64) -> String {
    scaled(value as f64)
}

impl Screen {
    pub fn new(rates: Rates, shows_flows: bool) -> Screen {
        Screen { rates, history: VecDeque::new(), scrolled: 0, shows_flows }
    }

    pub fn update(&mut self, rates: Rates) {
        self.rates = rates;
        self.history.push_front(self.totals());
        self.history.truncate(HISTORY);
    }

    pub fn scroll(&mut self, lines: i16) {
        self.scrolled = self.scrolled.saturating_add_signed(lines);
    }

    pub fn switch_view(&mut self) {
        (self.shows_flows, self.scrolled) = (!self.shows_flows, 0);
    }

    fn totals(&self) -> [u64; 2] {
        [self.rates.ports.iter().map(|port| port.forwarded_per_second).sum(), self.rates.route_changes_per_second]
    }

    fn titles(&self) -> [String; 2] {
        let [forwarded, changes] = self.totals().map(number);
        [format!("Forwarding {forwarded} packets/s"), format!("Churn {changes} routes/s")]
    }

    pub fn print(&self, out: &mut Output) -> Result<()> {
        self.print_heading(out)?;
        out.line(self.titles().join(", "))?;
        self.print_tables(out)
    }

    pub fn draw(&mut self, frame: &mut Frame) {
        use Constraint::{Fill, Length};
        let [top, graphs, body, keys] =
            Layout::vertical([Length(3), Length(3), Fill(1), Length(1)]).areas(frame.area());
        let text = |print: fn(&Self, &mut Output) -> Result<()>| {
            let mut bytes = Vec::new();
            let _ = print(self, &mut Output::new(&mut bytes, body.width.into()));
            String::from_utf8_lossy(&bytes).into_owned()
        };
        let (heading, tables) = (text(Self::print_heading), text(Self::print_tables));
        frame.render_widget(Paragraph::new(heading), top);

        let halves = Layout::horizontal([Fill(1); 2]).spacing(2).areas::<2>(graphs);
        for (series, (title, area)) in self.titles().into_iter().zip(halves).enumerate() {
            let values = self.history.iter().take(area.width.into()).map(|totals| totals[series]);
            let graph = Sparkline::default().data(values).direction(RenderDirection::RightToLeft).cyan();
            frame.render_widget(graph.block(Block::new().title(title.reset().bold())), area);
        }

        let is_heading =
            |line: &str| HEADINGS.iter().chain(&show::flows::HEADINGS).any(|heading| line.starts_with(heading));
        let styled = |line| if is_heading(line) { Line::from(line).bold() } else { Line::from(line) };
        let lines: Vec<_> = tables.lines().map(styled).collect();
        let hidden = u16::try_from(lines.len()).unwrap_or(u16::MAX).saturating_sub(body.height);
        self.scrolled = self.scrolled.min(hidden);
        frame.render_widget(Paragraph::new(lines).scroll((self.scrolled, 0)), body);
        let more = optional((hidden > 0).then(|| format!("   arrows scroll, {} more lines", hidden - self.scrolled)));
        let other = if self.shows_flows { "ports and neighbors" } else { "flows" };
        frame.render_widget(Line::from(format!("q quits   f shows {other}{more}")).dim(), keys);
    }

    fn print_heading(&self, out: &mut Output) -> Result<()> {
        out.line(self.rates.controlplane.as_ref().map_or("The control plane is not running".into(), |summary| {
            let state = flags([
                (true, &duration(summary.uptime_seconds)),
                (summary.restarting, "restarting"),
                (summary.draining, "draining"),
            ]);
            format!("AS {}, id {}, {} paths, up {state}", summary.asn, summary.id, number(summary.paths))
        }))?;
        out.line(self.rates.dataplane.as_ref().map_or("The dataplane is not running".into(), |status| {
            let [ipv4, ipv6] = [status.prefixes.ipv4, status.prefixes.ipv6].map(number);
            let full = if status.refused_routes > 0 { ", FULL: routes were refused" } else { "" };
            format!("Engine {}, FIB {ipv4} IPv4 and {ipv6} IPv6 prefixes{full}", status.engine)
        }))
    }

    fn print_tables(&self, out: &mut Output) -> Result<()> {
        if self.shows_flows {
            out.line("")?;
            return match &self.rates.flows {
                Ok(flows) => show::flows::describe(out, flows),
                Err(why) => out.line(format_args!("There are no flows to show: {why}")),
            };
        }
        let [port, drop_reason, neighbor] = HEADINGS;
        if self.rates.dataplane.is_some() {
            out.line("")?;
            let headings = [port, "Link", ">In pkt/s", ">In bit/s", ">Out pkt/s", ">Out bit/s", ">Drops/s"];
            let mut table = Table::new(out, &headings);
            for port in &self.rates.ports {
                let link = if port.up { "up" } else { "down" };
                let (rx, tx) = (port.rx_packets_per_second, port.tx_packets_per_second);
                let rates = [rx, port.rx_bits_per_second, tx, port.tx_bits_per_second, port.dropped_per_second];
                table.row([port.name.clone(), link.into()].into_iter().chain(rates.map(number)))?;
            }
            table.finish("There are no ports.")?;

            out.line("")?;
            let mut table = Table::new(out, &[drop_reason, "Port", ">Drops/s", ">Total"]);
            for drops in self.rates.drops.iter().take(DROP_ROWS) {
                table.row([drops.reason.clone(), drops.port.clone(), number(drops.per_second), number(drops.total)])?;
            }
            table.finish("No packet has been dropped.")?;
        }
        if self.rates.controlplane.is_some() {
            out.line("")?;
            let mut table = Table::new(out, &[neighbor, ">AS", "State", ">For", ">Routes", ">Msg/s in", ">out"]);
            for Session { neighbor, messages_received_per_second, messages_sent_per_second } in &self.rates.sessions {
                let about = [
                    neighbor.name.clone(),
                    optional(neighbor.asn),
                    show::state(neighbor),
                    duration(neighbor.state_seconds),
                ];
                let numbers = [neighbor.routes.accepted, *messages_received_per_second, *messages_sent_per_second];
                table.row(about.into_iter().chain(numbers.map(number)))?;
            }
            table.finish("There are no neighbors.")?;
        }
        Ok(())
    }
}
