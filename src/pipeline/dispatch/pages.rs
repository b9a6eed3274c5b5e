//! `paginate`: reads one page after another, and joins their items into one list.

use std::{ops::Range, sync::Arc};

use http::{HeaderMap, StatusCode, header};

use super::accept::read_once;
use crate::{
    Env, Error, ErrorKind, Json, Response, Result,
    data::{json::Path, url_reference},
    message::{
        memory::{Charge, UNCHARGED_UP_TO},
        places,
        response::JSON_TYPE,
    },
    pipeline::{
        plan::{Member, Pages, StatusAction, Turn},
        reading::JoinedPages,
        request::{CallState, Page, Place},
    },
};

/// Gives a response whose body is the list of all the items, or else the one that is no page.
pub(super) async fn read_all(env: &Env, member: &Member, pages: &Pages, body: Option<Json>) -> Result<Response> {
    let mut list = List::new(env);
    let mut turner = Turner { env, member, turn: &pages.turn, target: None };
    let mut place = turner.first();
    let mut first_headers = None;
    for number in 1.. {
        let call = CallState { body: body.clone(), page: Some(Page { number, place }), ..CallState::default() };
        let page_env = Env { call: Some(Arc::new(call)), ..env.clone() };
        note_page(env);
        let response = read_once(&page_env, member).await?;
        if !is_page(member, &response, number)? {
            return Ok(response);
        }
        if let Some(slot) = env.slot {
            env.exchange.note_reply_headers(slot, &response);
        }
        first_headers.get_or_insert_with(|| response.headers().clone());
        list.count_answer(response.buffered()?.len())?;
        let page = member.adapter.reading.unshaped(&response).await?;
        let Some(items) = pages.items.items(&page, member.adapter.reading.shape.lone, usize::MAX) else {
            return Err(Error::protocol(format!("`paginate.items` is not a list in page {number}")));
        };
        if items.count == 0 {
            break;
        }
        if number > pages.max_pages {
            return Err(too_many(pages));
        }
        list.add(&items.first, number)?;
        let Some(next) = turner.next(response.headers(), &page, number, list.count)? else { break };
        if number == pages.max_pages && pages.truncates {
            break;
        }
        // Where pages are only counted, it takes one more call to know that there is none.
        if number == pages.max_pages && !matches!(pages.turn, Turn::Number { .. } | Turn::Offset { .. }) {
            return Err(too_many(pages));
        }
        place = next;
        // Pages from the cache never wait, and would keep the timeout and other requests from their turn.
        tokio::task::coop::consume_budget().await;
    }
    list.into_response(first_headers.unwrap_or_default())
}

fn note_page(env: &Env) {
    if let Some(slot) = env.slot {
        env.exchange.slots.progress(slot).pages += 1;
    }
}

fn too_many(pages: &Pages) -> Error {
    Error::new(ErrorKind::TooLarge, format!("the list has more pages than max_pages ({})", pages.max_pages))
}

/// If it is not, it is the adapter's response. After the first page, no `on_status` may pass a failure off as the list.
fn is_page(member: &Member, response: &Response, number: usize) -> Result<bool> {
    let status = response.status();
    match member.adapter.on_status.action(status) {
        Some(StatusAction::Relay | StatusAction::Fail(_)) => Ok(false),
        None | Some(StatusAction::Body) if status.is_success() => Ok(true),
        _ if number == 1 => Ok(false),
        _ if status.is_success() => Ok(true),
        _ => Err(Error::new(ErrorKind::Status, format!("the upstream answered {} for page {number}", status.as_u16()))),
    }
}

/// Finds each page from the one before.
struct Turner<'a> {
    env: &'a Env,
    member: &'a Member,
    turn: &'a Turn,
    /// The path and query of the last page that was named by a URL.
    target: Option<String>,
}

impl Turner<'_> {
    fn first(&self) -> Place {
        match self.turn {
            Turn::Link | Turn::Url(_) | Turn::Cursor { .. } => Place::First,
            Turn::Number { parameter, start } | Turn::Offset { parameter, start } => with(parameter, start),
        }
    }

    fn next(
        &mut self,
        headers: &HeaderMap,
        page: &Json,
        pages_read: usize,
        items_read: usize,
    ) -> Result<Option<Place>> {
        let url = match self.turn {
            Turn::Number { parameter, start } => return Ok(Some(with(parameter, &(start + pages_read as u64)))),
            Turn::Offset { parameter, start } => return Ok(Some(with(parameter, &(start + items_read as u64)))),
            Turn::Cursor { cursor, parameter } => {
                return Ok(text_at(cursor, page, "cursor")?.map(|cursor| with(parameter, &cursor)));
            }
            Turn::Link => places::next_link(headers),
            Turn::Url(path) => text_at(path, page, "next")?,
        };
        match url {
            Some(url) => self.follow(&url).map(Some),
            None => Ok(None),
        }
    }

    fn follow(&mut self, url: &str) -> Result<Place> {
        let adapter = &self.member.adapter;
        let current = match self.target.take() {
            Some(target) => target,
            None => adapter.rewrite.first_target(self.env)?,
        };
        let mut prefixes = Vec::new();
        if let Some(target) = &adapter.target {
            let hosts = &target.chosen(self.env)?.upstream.members;
            prefixes.extend(hosts.iter().map(|member| member.host.address.prefix.as_str()));
        }
        let target = url_reference::follow(url, &current, &prefixes)
            .map_err(|why| Error::protocol(format!("the next page's URL {why}")))?;
        self.target = Some(target.clone());
        Ok(Place::Target(target))
    }
}

fn with(name: &str, value: &impl ToString) -> Place {
    Place::Parameter { name: name.into(), value: value.to_string() }
}

/// A cursor or a URL, unless the page says that there is none.
fn text_at(path: &Path, page: &Json, key: &str) -> Result<Option<String>> {
    let Some(value) = path.select(page) else { return Ok(None) };
    match value.as_bytes() {
        b"null" | b"false" | b"\"\"" | b"[]" => Ok(None),
        [b'{' | b'[' | b't', ..] => Err(Error::protocol(format!("`paginate.{key}` names neither text nor a number"))),
        _ => Ok(Some(value.to_text().into_owned())),
    }
}

/// The items so far, as the start of a JSON array, held to `max_response` and `max_buffered`.
struct List<'a> {
    env: &'a Env,
    text: Vec<u8>,
    count: usize,
    /// Where the last page's items are in `text`.
    last_page: Range<usize>,
    /// The size of all the answers.
    bytes_read: usize,
    charge: Option<Charge>,
}

impl<'a> List<'a> {
    fn new(env: &'a Env) -> Self {
        Self { env, text: vec![b'['], count: 0, last_page: 0..0, bytes_read: 0, charge: None }
    }

    fn count_answer(&mut self, size: usize) -> Result<()> {
        let limit = self.env.plan().server.max_response.0;
        self.bytes_read += size;
        if self.bytes_read > limit {
            return Err(Error::past_max_response(limit));
        }
        Ok(())
    }

    fn add(&mut self, items: &[&[u8]], number: usize) -> Result<()> {
        let start = self.text.len();
        let size = start + items.iter().map(|item| item.len() + 1).sum::<usize>();
        if size > UNCHARGED_UP_TO {
            self.charge.get_or_insert_with(|| self.env.room().charge()).cover(size)?;
        }
        for item in items {
            self.text.extend_from_slice(item);
            self.text.push(b',');
        }
        if self.text[start..] == self.text[self.last_page.clone()] {
            return Err(Error::protocol(format!("page {number} equals the one before, so the pages would never end")));
        }
        self.last_page = start..size;
        self.count += items.len();
        Ok(())
    }

    /// `headers` are the first page's.
    fn into_response(mut self, mut headers: HeaderMap) -> Result<Response> {
        if self.count > 0 {
            // The last item's comma.
            self.text.pop();
        }
        self.text.push(b']');
        self.text.shrink_to_fit();
        // The body takes over the room.
        drop(self.charge);
        let mut response = Response::new(self.env.room().keep(self.text.into())?).with_status(StatusCode::OK);
        for of_one_page in [header::CONTENT_LENGTH, header::CONTENT_RANGE, header::ETAG, header::LINK] {
            headers.remove(of_one_page);
        }
        headers.insert(header::CONTENT_TYPE, JSON_TYPE);
        *response.headers_mut() = headers;
        response.0.extensions_mut().insert(JoinedPages);
        Ok(response)
    }
}
