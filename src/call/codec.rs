//! prost's codec, with our limit on a request, and with smaller buffers than
//! tonic's 8 KiB for every message.

use std::marker::PhantomData;

use bytes::Buf;
use prost::Message;
use tonic::{
    Status,
    codec::{BufferSettings, DecodeBuf, Decoder},
};
use tonic_prost::{ProstDecoder, ProstEncoder};

use super::message::MAX_MESSAGE_BYTES;

#[derive(Default)]
pub struct Codec<Response, Request>(PhantomData<(Response, Request)>);

impl<Response, Request> tonic::codec::Codec for Codec<Response, Request>
where
    Response: Message + 'static,
    Request: Message + Default + 'static,
{
    type Encode = Response;
    type Decode = Request;
    type Encoder = ProstEncoder<Response>;
    type Decoder = Bounded<Request>;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::new(buffers())
    }

    fn decoder(&mut self) -> Self::Decoder {
        Bounded(ProstDecoder::new(buffers()))
    }
}

/// Sees a message once it is inflated.
pub struct Bounded<Request>(ProstDecoder<Request>);

impl<Request: Message + Default> Decoder for Bounded<Request> {
    type Item = Request;
    type Error = Status;

    fn decode(&mut self, message: &mut DecodeBuf<'_>) -> Result<Option<Request>, Status> {
        if message.remaining() > MAX_MESSAGE_BYTES {
            return Err(Status::out_of_range("the message is too large"));
        }
        self.0.decode(message)
    }

    fn buffer_settings(&self) -> BufferSettings {
        buffers()
    }
}

fn buffers() -> BufferSettings {
    BufferSettings::new(512, 32 * 1024)
}
