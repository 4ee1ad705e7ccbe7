//! From the words of a command line to the jobs to run.

use super::job::Job;
use super::options::{self, Section, Setting};
use crate::results::Output;

/// Options that take no value, so that the word after them is a job file.
const FLAGS: [&str; 11] = [
    "compare-fio",
    "force",
    "json",
    "time_based",
    "stonewall",
    "wait_for_previous",
    "group_reporting",
    "norandommap",
    "thread",
    "fixedbufs",
    "registerfiles",
];

#[derive(Default)]
pub(super) struct Plan {
    pub jobs: Vec<Job>,
    pub compare: bool,
    pub force: bool,
    pub output: Output,
}

impl Plan {
    pub(super) fn parse(words: Vec<String>) -> Result<Plan, String> {
        let mut plan = Plan::default();
        let mut flags = Vec::new();
        let mut files = Vec::new();
        let mut words = words.into_iter().peekable();
        while let Some(word) = words.next() {
            let Some(option) = word.strip_prefix("--") else {
                files.push(read_job_file(&word).map_err(|problem| format!("{word}: {problem}"))?);
                continue;
            };
            let setting = if let Some((name, value)) = option.split_once('=') {
                Setting::new(name, value)
            } else if FLAGS.contains(&option) {
                Setting::new(option, "")
            } else {
                Setting::new(option, &words.next_if(|next| !next.starts_with("--")).unwrap_or_default())
            };
            match (setting.name.as_str(), setting.value.as_str()) {
                ("compare-fio", _) => plan.compare = true,
                ("force", _) => plan.force = true,
                ("json", _) | ("output-format", "json") => plan.output.json = true,
                ("output-format", "normal") => plan.output.json = false,
                ("output-format", _) => return Err(setting.expected("json or normal")),
                ("out", dir) => plan.output.out = Some(dir.into()),
                _ => flags.push(setting),
            }
        }

        for section in sections(flags, files) {
            plan.jobs.extend(Job::all_of(section)?);
        }
        if plan.jobs.is_empty() {
            return Err("there is no job; give a job file, or options such as --filename and --size".into());
        }
        Ok(plan)
    }
}

fn read_job_file(path: &str) -> Result<Vec<Section>, String> {
    let bytes = std::fs::read(path).map_err(|error| error.to_string())?;
    options::read_file(&String::from_utf8_lossy(&bytes))
}

/// The command line's jobs come first, and run beside the first file's. Each later file waits for the one before.
fn sections(mut flags: Vec<Setting>, files: Vec<Vec<Section>>) -> Vec<Section> {
    // Flags before the first --name are for every job, and win over a file.
    let for_all = Vec::from_iter(flags.iter().take_while(|flag| flag.name != "name").cloned());
    if !flags.is_empty() && flags.len() == for_all.len() && files.iter().all(Vec::is_empty) {
        flags.push(Setting::new("name", "job"));
    }
    let mut sections = options::read_flags(&flags);
    for (number, mut file) in files.into_iter().enumerate() {
        for section in &mut file {
            section.settings.extend_from_slice(&for_all);
        }
        if number > 0
            && let Some(first) = file.first_mut()
        {
            first.settings.push(Setting::new("stonewall", ""));
        }
        sections.extend(file);
    }
    sections
}
