//! What the dataplane has been sent of the rules. Its connection's task takes the changes a page at a time.

use std::sync::Arc;

use peregrine_common::flowspec::Flow;
use peregrine_common::flowspec::channel::Message;
use tokio::sync::Notify;

use super::{Flowspec, Subscription};
use crate::rib::restart::GracefulRestart;
use crate::rib::table::Routes;
use crate::wire::flowspec::actions;

/// A page ends after about this many bytes, which hold more than the default limit of typical rules.
const PAGE_BYTES: usize = 4 << 20;

pub(super) struct Feed {
    pub subscription: Subscription,
    /// Notified when there may be a page. The connection's task holds the only other reference.
    wake: Arc<Notify>,
    /// Whether rules are to be in force, which they are not during a stop.
    forwards: bool,
    swept: bool,
    /// The last page may not have been written yet.
    writing: bool,
}

impl Flowspec {
    /// Starts sending every rule to a dataplane, in place of any before it, for as long as the result is kept.
    pub fn connect_dataplane(&mut self) -> Arc<Notify> {
        let (subscription, wake) = (Subscription::default(), Arc::new(Notify::new()));
        self.feed = Some(Feed { subscription, wake: wake.clone(), forwards: false, swept: false, writing: false });
        wake
    }

    /// Whether the dataplane, if there is one, has been written all that it is due.
    pub fn feed_is_settled(&self) -> bool {
        self.feed.as_ref().is_none_or(|feed| feed.subscription.dirty.is_empty() && !feed.writing)
    }

    /// Whether the dataplane holds only what this connection has sent it.
    pub(super) fn has_swept(&self) -> bool {
        self.feed.as_ref().is_some_and(|feed| feed.swept)
    }

    /// Whether the rules that the dataplane kept from an earlier connection can go, since ours are complete.
    fn may_sweep(&self, routes: &Routes, restart: &GracefulRestart) -> bool {
        restart.may_sweep() && !routes.jobs().affect_routes() && self.is_decided()
    }

    pub(super) fn wake_feed(&mut self, routes: &Routes, restart: &GracefulRestart) {
        self.feed.take_if(|feed| Arc::strong_count(&feed.wake) == 1);
        let may_sweep = self.may_sweep(routes, restart);
        let Some(feed) = &mut self.feed else { return };
        if std::mem::replace(&mut feed.forwards, routes.forwards()) != feed.forwards {
            feed.subscription.resend(&self.rules, |_| true);
        }
        let is_due = !feed.subscription.dirty.is_empty() || may_sweep && !feed.swept;
        if is_due && restart.may_write_fib(routes.now()) || !self.ended.is_empty() {
            feed.wake.notify_one();
        }
    }

    /// The next messages for the dataplane that `wake` stands for. There are none if it is up to date.
    pub fn dataplane_page(&mut self, routes: &Routes, restart: &GracefulRestart, wake: &Arc<Notify>) -> Vec<u8> {
        self.wake_feed(routes, restart);
        let (mut page, may_sweep) = (Vec::new(), self.may_sweep(routes, restart));
        let Some(feed) = self.feed.as_mut().filter(|feed| Arc::ptr_eq(&feed.wake, wake)) else { return page };
        let (may_write, Subscription { dirty, holds }) = (restart.may_write_fib(routes.now()), &mut feed.subscription);
        // These do not wait for the neighbours, and no version that one of those has sent is taken out with them.
        let is_gone = |flow: &Flow| !holds.contains(flow) && !dirty.contains(flow);
        self.ended.drain().filter(is_gone).for_each(|flow| Message::Remove(flow).write(&mut page));
        while may_write
            && page.len() < PAGE_BYTES
            && let Some(flow) = dirty.pop_first()
        {
            match self.rules.get(&flow).and_then(|rule| rule.best).filter(|it| it.obstacle.is_none() && feed.forwards) {
                Some(best) => {
                    holds.insert(flow.clone());
                    Message::Set(flow, actions(routes.attr_sets()[best.attrs].attrs()).0).write(&mut page);
                }
                None if holds.remove(&flow) => Message::Remove(flow).write(&mut page),
                None => {}
            }
        }
        if may_write && may_sweep && dirty.is_empty() && !std::mem::replace(&mut feed.swept, true) {
            Message::Sweep.write(&mut page);
        }
        feed.writing = !page.is_empty();
        if feed.writing {
            Message::Commit.write(&mut page);
        }
        page
    }
}
