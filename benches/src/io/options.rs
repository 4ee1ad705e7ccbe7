//! fio's syntax: job files, the jobs on a command line, sizes and times.

use std::time::Duration;

/// One option as it was written. A flag has an empty value.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Setting {
    pub name: String,
    pub value: String,
}

impl Setting {
    pub(super) fn new(name: &str, value: &str) -> Setting {
        Setting { name: name.into(), value: value.into() }
    }
}

/// A job as it was written.
#[derive(Clone, Debug)]
pub(super) struct Section {
    /// What stands in its brackets, or after its `--name`. Its files are named for this.
    pub title: String,
    /// In the order given, the global ones first. The last of a name counts.
    pub settings: Vec<Setting>,
}

/// Gathers jobs. Global settings apply to the jobs that follow them.
#[derive(Default)]
struct Sections {
    globals: Vec<Setting>,
    jobs: Vec<Section>,
    in_job: bool,
}

impl Sections {
    fn start(&mut self, title: &str) {
        self.in_job = title != "global";
        if self.in_job {
            let mut settings = vec![Setting::new("name", title)];
            settings.extend_from_slice(&self.globals);
            self.jobs.push(Section { title: title.into(), settings });
        }
    }

    fn add(&mut self, setting: Setting) {
        match self.jobs.last_mut() {
            Some(job) if self.in_job => job.settings.push(setting),
            _ => self.globals.push(setting),
        }
    }
}

/// On a command line, `--name` starts a job.
pub(super) fn read_flags(flags: &[Setting]) -> Vec<Section> {
    let mut sections = Sections::default();
    for flag in flags {
        if flag.name == "name" {
            sections.start(&flag.value);
        } else {
            sections.add(flag.clone());
        }
    }
    sections.jobs
}

/// In a file only brackets start a job, and `name=` just changes what it is called in the output.
pub(super) fn read_file(text: &str) -> Result<Vec<Section>, String> {
    let mut sections = Sections::default();
    for line in text.trim_start_matches('\u{feff}').lines() {
        let line = line.split([';', '#']).next().unwrap_or_default().trim();
        if let Some(rest) = line.strip_prefix('[') {
            let title = rest.strip_suffix(']').ok_or_else(|| format!("the section {line} is not closed"))?;
            sections.start(title.trim());
        } else if !line.is_empty() {
            let (name, value) = line.split_once('=').unwrap_or((line, ""));
            sections.add(Setting::new(name.trim(), &expand_variables(value.trim())?));
        }
    }
    Ok(sections.jobs)
}

fn expand_variables(mut value: &str) -> Result<String, String> {
    let mut expanded = String::new();
    while let Some((before, rest)) = value.split_once("${")
        && let Some((name, after)) = rest.split_once('}')
    {
        expanded += before;
        expanded +=
            &std::env::var(name).map_err(|_| format!("the environment variable {name} is not set"))?;
        value = after;
    }
    Ok(expanded + value)
}

/// Gives the number, and its unit in lower case.
fn split_number(text: &str) -> Option<(u64, String)> {
    if let Some(hex) = text.strip_prefix("0x") {
        return Some((u64::from_str_radix(hex, 16).ok()?, String::new()));
    }
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    Some((digits.parse().ok()?, unit.trim().to_ascii_lowercase()))
}

/// As with fio's default `kb_base`, `k` and `kb` are 1,024, and `kib` is 1,000.
pub(super) fn size(text: &str) -> Option<u64> {
    let (number, unit) = split_number(text)?;
    let unit = unit.strip_suffix('b').unwrap_or(&unit);
    let base: u64 = if unit.ends_with('i') { 1000 } else { 1024 };
    let prefix = unit.strip_suffix('i').unwrap_or(unit);
    let power = ["", "k", "m", "g", "t", "p"].iter().position(|known| *known == prefix)?;
    number.checked_mul(base.pow(power as u32))
}

pub(super) fn time(text: &str) -> Option<Duration> {
    let (number, unit) = split_number(text)?;
    let micros = match unit.as_str() {
        "us" | "usec" => 1,
        "ms" | "msec" => 1000,
        "" | "s" | "sec" => 1_000_000,
        "m" => 60_000_000,
        "h" => 3_600_000_000,
        "d" => 86_400_000_000,
        _ => return None,
    };
    number.checked_mul(micros).map(Duration::from_micros)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_times_are_spelled_as_in_fio() {
        assert_eq!(
            ["4k", "4KB", "4KiB", "0x1000", "1g", "50%"].map(size),
            [Some(4096), Some(4096), Some(4000), Some(4096), Some(1 << 30), None]
        );
        assert_eq!(["2", "2m", "20ms"].map(|text| time(text).unwrap().as_millis()), [2000, 120_000, 20]);
    }
}
