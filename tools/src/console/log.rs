//! Brings `tracing` events to standard error: warnings by default, and more if `MENDB_LOG` names a level.

use std::fmt::{self, Write as _};

use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt as _};
use tracing_subscriber::util::SubscriberInitExt as _;

pub(crate) fn show_warnings() {
    let level = std::env::var("MENDB_LOG").ok().and_then(|level| level.parse().ok());
    tracing_subscriber::registry().with(level.unwrap_or(LevelFilter::WARN)).with(Lines).init();
}

struct Lines;

impl<S: Subscriber> Layer<S> for Lines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut line = match *event.metadata().level() {
            Level::WARN => "mendb: warning:".to_owned(),
            level => format!("mendb: {}:", level.as_str().to_lowercase()),
        };
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            _ = match field.name() {
                "message" => write!(line, " {value:?}"),
                name => write!(line, " {name}={value:?}"),
            };
        });
        super::say(line);
    }
}
