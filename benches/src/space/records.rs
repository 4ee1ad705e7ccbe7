//! JSON records as a shop might keep of its customers, each made from its row's number.
//!
//! They have no white space and no padding. Names and words repeat as they do in real data, and numbers, times and
//! the order of words are random.

use std::sync::LazyLock;

use fastrand::Rng;
use serde_json::json;

type Words = LazyLock<Vec<&'static str>>;

fn words(text: &'static str) -> Vec<&'static str> {
    text.split_whitespace().collect()
}

static FIRST_NAMES: Words = LazyLock::new(|| {
    words(
        "Maria James Anna David Sarah Michael Wei Laura Daniel Emma Ahmed Sofia Thomas Priya Lucas Olivia Carlos \
         Hannah Yuki Peter Fatima Robert Elena Martin Chloe Ivan Grace Omar Julia Samuel Mei Andrew Nadia Felix \
         Isabel Rahul Clara Victor Amara Henrik Lucia Tomasz Ingrid Kwame Beatriz Mateo Zoe Dmitri Leila Patrick",
    )
});
static LAST_NAMES: Words = LazyLock::new(|| {
    words(
        "Smith Garcia Wang Johnson Miller Kim Brown Nguyen Martin Silva Patel Jones Schmidt Lopez Chen Wilson \
         Rossi Taylor Khan Anderson Novak Dubois Tanaka Thompson Ivanov Moore Santos Clark Kowalski Walker Hansen \
         Okafor Wright Yilmaz Fischer Murphy Hernandez Singh Campbell Jansen Moreau Sato Bennett Costa Lindqvist \
         Haddad Foster Romano Mensah Petrov Sullivan Weber Castillo Park Hughes Bianchi Nielsen Reyes Cohen Ward",
    )
});
static DOMAINS: Words = LazyLock::new(|| {
    words("example.com mail.example.net example.org post.example inbox.example web.example")
});
static COUNTRIES: Words = LazyLock::new(|| words("US DE GB FR IN BR CA JP ES IT NL AU PL SE MX"));
static STATUSES: Words = LazyLock::new(|| words("active inactive pending suspended closed"));
static PLANS: Words = LazyLock::new(|| words("free basic premium enterprise"));
static TAGS: Words =
    LazyLock::new(|| words("newsletter mobile returning referral trial wholesale student beta"));
/// The most common come first.
static VOCABULARY: Words = LazyLock::new(|| {
    words(
        "the to and a of for was in on customer order is with about that not has after asked their account will \
         be it from new we delivery payment called by at but an have refund address again week invoice please email \
         they before next this sent item last support wants been received two card return when days would change \
         package late price month phone confirmed shipping update still if problem discount all because team follow \
         up requested cancel arrived damaged wrong size plan renewal charged twice password reset login could \
         should more time store credit replacement tracking number missing product warranty manager today morning \
         afternoon Monday Friday prefers contact billing subscription upgrade annual offer declined accepted happy \
         unhappy resolved waiting reply escalated warehouse courier delayed stock available colour gift receipt \
         balance overdue reminder bank transfer failed expired moved office home weekend survey feedback quality \
         service recommended friend business quote bulk contract signed review question answer details checked",
    )
});

/// The first of a list are the likeliest, as with real names and words.
fn pick(words: &Words, random: &mut Rng) -> &'static str {
    words[(random.f64().powi(2) * words.len() as f64) as usize]
}

fn timestamp(year: u32, random: &mut Rng) -> String {
    let date = format!("{year}-{:02}-{:02}", random.u8(1..=12), random.u8(1..=28));
    format!("{date}T{:02}:{:02}:{:02}Z", random.u8(..24), random.u8(..60), random.u8(..60))
}

pub(super) fn record(row: u64) -> Vec<u8> {
    let random = &mut Rng::with_seed(!row);
    let first = pick(&FIRST_NAMES, random);
    let last = pick(&LAST_NAMES, random);
    let mailbox = match random.u8(..3) {
        0 => format!("{first}.{last}"),
        1 => format!("{}{last}{}", &first[..1], random.u8(..100)),
        _ => format!("{first}{}", random.u16(..10_000)),
    };
    let year = random.u32(2015..2025);
    let mut tags = Vec::from_iter((0..random.usize(..=3)).map(|_| pick(&TAGS, random)));
    tags.sort_unstable();
    tags.dedup();
    let note = Vec::from_iter((0..random.usize(..=24)).map(|_| pick(&VOCABULARY, random))).join(" ");
    let record = json!({
        "id": 1_000_000 + row,
        "first_name": first,
        "last_name": last,
        "email": format!("{}@{}", mailbox.to_lowercase(), pick(&DOMAINS, random)),
        "email_verified": random.u8(..10) > 0,
        "country": pick(&COUNTRIES, random),
        "status": pick(&STATUSES, random),
        "plan": pick(&PLANS, random),
        "created_at": timestamp(year, random),
        "updated_at": timestamp(random.u32(year + 1..=2025), random),
        "order_count": random.u32(..60),
        "balance_cents": random.u32(..50_000),
        "tags": tags,
        "note": note,
    });
    record.to_string().into_bytes()
}
