// Binds as an ETCS application, opens a session to an RBC, and closes it again.

use std::error::Error;
use std::fs::read;
use std::io::{Write, stdout};

use obapp_api::{
    Client, CommunicationCategory, Event, RegisterRequest, SessionRequest, SessionStatus,
};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [url, ca, certificate, key, static_id, address, rbc] = &arguments[..] else {
        return Err("usage: etcs URL CA CERTIFICATE KEY STATIC_ID OWN_ADDRESS REMOTE_ID".into());
    };
    let client = Client::new(url, &read(ca)?, &read(certificate)?, &read(key)?)?;
    let application = RegisterRequest::new("etcs".parse()?, static_id.parse()?);
    let session = SessionRequest::new(
        rbc.parse()?,
        address.parse()?,
        CommunicationCategory::DataCritical,
    );

    let (binding, mut events) = client.bind(&application).await?;
    while !matches!(events.next().await?, Event::ServiceAvailability(now) if now.available) {}

    let receipt = binding.open_session(&session).await?;
    if receipt.session_status != SessionStatus::InProgress {
        return Err(format!("no session: {receipt:?}").into());
    }
    let answer = loop {
        if let Event::FinalAnswer(answer) = events.next().await? {
            break answer;
        }
    };
    // After a success, plain IP packets to its `destination` reach the RBC.
    writeln!(stdout(), "{answer:#?}")?;
    Ok(binding.deregister().await?)
}
