//! Finds the messages in a byte stream (RFC 3261 18.3).

use bytes::{Buf, BytesMut};

use super::message::{
    Headers, MAX_MESSAGE, Malformed, Message, StartLine, head_length, parse_head,
};

#[derive(Default)]
pub struct Framer {
    buffer: BytesMut,
    /// How much of the buffer is known to hold no end of a head.
    searched: usize,
    /// A head whose body, of this length, is still to come.
    head: Option<(StartLine, Headers, usize)>,
    /// How much of a refused message is still to come.
    discard: usize,
}

pub enum Frame {
    Message(Message),
    /// The head of a message whose body exceeds the limit and is being discarded.
    TooLarge(Message),
    /// One message was unreadable; the next is not affected.
    Skipped(Malformed),
    /// Line ends between messages: the answer to a keep-alive (RFC 5626 4.4.1).
    Pong,
}

impl Framer {
    pub fn extend(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// The next frame, once it is complete. After an error the stream cannot be read on.
    pub fn next_frame(&mut self) -> Result<Option<Frame>, Malformed> {
        let discarded = self.discard.min(self.buffer.len());
        self.buffer.advance(discarded);
        self.discard -= discarded;

        if self.head.is_none()
            && let Some(frame) = self.read_head()?
        {
            return Ok(Some(frame));
        }
        let complete = self
            .head
            .take_if(|(_, _, length)| *length <= self.buffer.len());
        Ok(complete.map(|(start, headers, length)| {
            let body = self.buffer.split_to(length).to_vec();
            Frame::Message(Message {
                start,
                headers,
                body,
            })
        }))
    }

    /// Fills `self.head`, or returns the frame that stands in a message's place.
    fn read_head(&mut self) -> Result<Option<Frame>, Malformed> {
        let blank = self.buffer.len() - self.buffer.trim_ascii_start().len();
        if blank > 0 {
            self.buffer.advance(blank);
            return Ok(Some(Frame::Pong));
        }
        let Some(found) = head_length(&self.buffer[self.searched..]) else {
            self.searched = self.buffer.len().saturating_sub(2);
            return if self.buffer.len() > MAX_MESSAGE {
                Err(Malformed::TooLarge)
            } else {
                Ok(None)
            };
        };
        let head = self
            .buffer
            .split_to(std::mem::take(&mut self.searched) + found);
        let (start, headers) = parse_head(&head);
        let length = headers.content_length()?.unwrap_or(0);
        let refused = match start {
            Ok(start) if length.saturating_add(head.len()) <= MAX_MESSAGE => {
                self.head = Some((start, headers, length));
                return Ok(None);
            }
            Ok(start) => Frame::TooLarge(Message {
                start,
                headers,
                body: Vec::new(),
            }),
            Err(error) => Frame::Skipped(error),
        };
        self.discard = length;
        Ok(Some(refused))
    }
}
