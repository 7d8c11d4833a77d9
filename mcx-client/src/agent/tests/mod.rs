//! Scenarios on virtual time. The test plays the network.

mod aliases;
mod fleet;
mod incoming;
mod noise;
mod outgoing;
mod service;
mod session;

use std::collections::VecDeque;

use super::*;
use crate::Transport;
use crate::tests::script::*;

struct Rig {
    agent: Agent,
    now: Instant,
    sent: VecDeque<(Channel, Message)>,
    actions: VecDeque<Action>,
    events: VecDeque<Event>,
    status: Status,
    transport: Transport,
    port: u16,
    /// Whether logins, REGISTERs and authorisations succeed without the test's doing.
    obliging: bool,
    /// The SUBSCRIBE for the user's own aliases, and the CSeq of its last NOTIFY.
    watch: Option<(Message, u32)>,
}

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn path(interface: &str) -> Path {
    Path::new(Some(interface.into()), Vec::new())
}

impl Rig {
    fn new(config: ClientConfig) -> Self {
        let now = Instant::now();
        Self {
            transport: config.domain.transport,
            agent: Agent::new(config, now),
            now,
            sent: VecDeque::new(),
            actions: VecDeque::new(),
            events: VecDeque::new(),
            status: Status::NoPath,
            port: 40_000,
            obliging: false,
            watch: None,
        }
    }

    /// Connected and logged in; the first REGISTER has been sent.
    fn connected(config: ClientConfig) -> Self {
        let mut rig = Self::new(config);
        rig.move_to("wwan0");
        rig.log_in();
        rig
    }

    fn ready() -> Self {
        Self::ready_over(Transport::Tcp)
    }

    fn ready_over(transport: Transport) -> Self {
        let mut config = config();
        config.domain.transport = transport;
        let mut rig = Self::connected(config);
        rig.oblige();
        rig.start_watch("");
        assert!(rig.is_ready());
        rig
    }

    fn oblige(&mut self) {
        self.obliging = true;
        self.input(Input::Tick);
    }

    fn start_watch(&mut self, active: &str) {
        let subscribe = self.grant("SUBSCRIBE");
        self.watch = Some((subscribe, 0));
        self.notify(active, "");
    }

    /// `aliases` are words: a name for an active alias, or `name=status`.
    fn notify(&mut self, aliases: &str, trailer: &str) {
        let element = |word: &str| {
            let (name, status) = word.split_once('=').unwrap_or((word, "activated"));
            format!(
                "<a:functionalAlias functionalAliasID='{}' status='{status}'/>",
                alias(name)
            )
        };
        let (subscribe, cseq) = self.watch.as_mut().unwrap();
        *cseq += 1;
        let entries: String = aliases.split_whitespace().map(element).collect();
        let notify = notification(subscribe, *cseq, "active", &entries, trailer);
        self.receive(notify);
        self.take("200");
    }

    fn input(&mut self, input: Input) {
        self.agent.handle(self.now, input);
        while let Some((channel, bytes)) = self.agent.poll_transmit() {
            self.sent
                .push_back((channel, Message::parse(&bytes).unwrap()));
        }
        self.actions
            .extend(std::iter::from_fn(|| self.agent.poll_action()));
        while let Some(event) = self.agent.poll_event() {
            match event {
                Event::Status(status) => self.status = status,
                event => self.events.push_back(event),
            }
        }
        if !self.obliging {
            return;
        }
        let is_upkeep = |message: &Message| {
            message.method() == "REGISTER" || message.headers.get("Event") == Some("poc-settings")
        };
        if let Some(index) = self.sent.iter().position(|(_, message)| is_upkeep(message)) {
            let (_, request) = self.sent.remove(index).unwrap();
            self.receive(ok(&request));
        } else if self.take_login().is_some() {
            self.input(Input::Login(Ok(grant(self.now))));
        }
    }

    fn command(&mut self, command: Command) {
        self.input(Input::Command(command));
    }

    fn receive(&mut self, message: Message) {
        let channel = if self.transport == Transport::Udp {
            Channel::Datagram
        } else {
            Channel::Stream
        };
        self.input(Input::Received(channel, message));
    }

    fn answer(&mut self, request: &Message, status: u16, fields: &str) {
        self.receive(reply(request, status, fields, ""));
    }

    #[track_caller]
    fn grant(&mut self, method: &str) -> Message {
        let request = self.take(method);
        self.receive(ok(&request));
        request
    }

    fn move_to(&mut self, interface: &str) {
        self.command(Command::SetPath(Some(path(interface))));
        self.connect();
    }

    /// Opens the flow that was asked for, and returns the P-CSCFs that it was to avoid.
    #[track_caller]
    fn connect(&mut self) -> Vec<std::net::SocketAddr> {
        let tried = self.take_connect().expect("no flow was asked for");
        self.port += 1;
        let (local, remote) = (format!("[fd00::1]:{}", self.port), "[fd00::5]:5060");
        let flow = Flow {
            transport: self.transport,
            local: local.parse().unwrap(),
            remote: remote.parse().unwrap(),
            mtu: None,
        };
        self.input(Input::Connected(flow));
        tried
    }

    fn take_connect(&mut self) -> Option<Vec<std::net::SocketAddr>> {
        let index = self
            .actions
            .iter()
            .position(|action| matches!(action, Action::Connect { .. }))?;
        let Action::Connect { tried, .. } = self.actions.remove(index)? else {
            return None;
        };
        Some(tried)
    }

    /// Whether the login that was asked for was to start afresh.
    fn take_login(&mut self) -> Option<bool> {
        let index = self
            .actions
            .iter()
            .position(|action| matches!(action, Action::Login { .. }))?;
        Some(matches!(
            self.actions.remove(index)?,
            Action::Login { afresh: true, .. }
        ))
    }

    #[track_caller]
    fn log_in(&mut self) -> bool {
        let afresh = self.take_login().expect("no login was asked for");
        self.input(Input::Login(Ok(grant(self.now))));
        afresh
    }

    /// The first message sent with this method or status.
    #[track_caller]
    fn take(&mut self, what: &str) -> Message {
        self.take_with_channel(what).1
    }

    #[track_caller]
    fn take_with_channel(&mut self, what: &str) -> (Channel, Message) {
        let names = self.names();
        let index = names.iter().position(|name| name == what);
        self.sent
            .remove(index.unwrap_or_else(|| panic!("no {what} in {names:?}")))
            .unwrap()
    }

    fn names(&self) -> Vec<String> {
        let name = |message: &Message| {
            message
                .status()
                .map_or(message.method().into(), |status| status.to_string())
        };
        self.sent.iter().map(|(_, message)| name(message)).collect()
    }

    fn has_sent(&self, what: &str) -> bool {
        self.names().iter().any(|name| name == what)
    }

    /// Lets time pass until `done`, but no longer than `limit`. Returns how long it took.
    fn run(&mut self, limit: Duration, done: impl Fn(&Self) -> bool) -> Duration {
        let start = self.now;
        while !done(self) {
            match self
                .agent
                .next_deadline()
                .filter(|deadline| *deadline <= start + limit)
            {
                Some(deadline) => self.now = self.now.max(deadline),
                None => {
                    self.now = start + limit;
                    break;
                }
            }
            self.input(Input::Tick);
        }
        self.now - start
    }

    fn pass(&mut self, time: Duration) {
        self.run(time, |_| false);
    }

    /// The next message with this method or status, and how long it was in coming.
    #[track_caller]
    fn wait_for(&mut self, what: &str) -> (Message, Duration) {
        let waited = self.run(secs(7200), |rig| rig.has_sent(what));
        (self.take(what), waited)
    }

    #[track_caller]
    fn event(&mut self) -> Event {
        self.events.pop_front().expect("no event")
    }

    #[track_caller]
    fn assert_quiet(&self) {
        assert_eq!((self.names(), &self.events), (Vec::new(), &VecDeque::new()));
    }

    fn is_ready(&self) -> bool {
        matches!(self.status, Status::Ready { .. })
    }

    #[track_caller]
    fn assert_failing(&self, expected: Step, is_refusal: bool, cause: &str) {
        let Status::Failing { step, refused, why } = &self.status else {
            panic!("{:?}", self.status)
        };
        assert!(
            *step == expected && *refused == is_refusal && why.contains(cause),
            "{:?}",
            self.status
        );
    }

    fn dial(&mut self) -> (CallId, Message) {
        let call = CallId::next();
        self.command(Command::Call(call, offer()));
        (call, self.take("INVITE"))
    }

    /// An outgoing call whose 200 has these fields, and its INVITE.
    fn call(&mut self, fields: &str) -> (CallId, Message) {
        let (call, invite) = self.dial();
        self.receive(acceptance(&invite, fields));
        self.take("ACK");
        assert!(matches!(self.event(), Event::Answered { .. }));
        (call, invite)
    }
}

fn acceptance(invite: &Message, fields: &str) -> Message {
    reply(
        invite,
        200,
        &format!("m: <sip:session@core>\n{SDP}\n{fields}"),
        &sdp(5000),
    )
}

fn notification(
    subscribe: &Message,
    cseq: u32,
    state: &str,
    entries: &str,
    trailer: &str,
) -> Message {
    let body = format!(
        "<presence xmlns='urn:ietf:params:xml:ns:pidf' xmlns:a='urn:3gpp:ns:mcdataPresInfoFA:1.0'>\
         <tuple id='t'><status>{entries}</status></tuple>{trailer}</presence>"
    );
    let fields = format!("o: presence\nSubscription-State: {state}\nc: application/pidf+xml");
    in_dialog(subscribe, "NOTIFY", cseq, &fields, &body)
}
