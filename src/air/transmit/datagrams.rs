//! Sending many datagrams with few system calls.

use std::net::{SocketAddr, UdpSocket};

pub struct Datagram<'a> {
    pub to: SocketAddr,
    pub bytes: &'a [u8],
}

pub struct Socket {
    socket: UdpSocket,
    /// Datagrams of this size or more cannot be segmented, as one past the path's MTU cannot.
    #[cfg_attr(not(target_os = "linux"), expect(dead_code))]
    segment_limit: usize,
}

impl Socket {
    /// Sends each datagram as one.
    pub fn new(socket: UdpSocket) -> Self {
        Self {
            socket,
            segment_limit: 0,
        }
    }

    /// Lets the kernel take a run of equal datagrams as one buffer, and cut it up itself. That is several
    /// times cheaper, but a capture on this machine shows the run uncut.
    pub fn allow_segmenting(&mut self) {
        self.segment_limit = usize::MAX;
    }

    /// Sends some of the datagrams, from the first on, and returns how many. An error is the first one's.
    #[cfg(not(target_os = "linux"))]
    pub fn send(&mut self, datagrams: &[Datagram]) -> std::io::Result<usize> {
        self.socket
            .send_to(datagrams[0].bytes, datagrams[0].to)
            .map(|_| 1)
    }
}

#[cfg(target_os = "linux")]
mod linux {
    use std::io::{self, IoSlice};
    use std::os::fd::AsRawFd;

    use nix::errno::Errno;
    use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg};
    use rustix::net::addr::SocketAddrArg;
    use rustix::net::{MMsgHdr, SendAncillaryBuffer, SendFlags, sendmmsg};

    use super::{Datagram, Socket};

    /// The kernel's limits on one segmented buffer.
    const SEGMENTS: usize = 64;
    const SEGMENTED_BYTES: usize = 65_000;
    const MESSAGES: usize = 128;

    impl Socket {
        /// Sends some of the datagrams, from the first on, and returns how many. An error is the first one's.
        pub fn send(&mut self, datagrams: &[Datagram]) -> io::Result<usize> {
            let run = self.run(datagrams);
            if run > 1 {
                match self.send_segmented(&datagrams[..run]) {
                    Err(Errno::EINVAL | Errno::EMSGSIZE) => {
                        self.segment_limit = datagrams[0].bytes.len()
                    }
                    Err(Errno::EIO | Errno::ENOPROTOOPT | Errno::EOPNOTSUPP) => {
                        self.segment_limit = 0
                    }
                    sent => return Ok(sent.map(|_| run)?),
                }
            }
            let most = datagrams.len().min(MESSAGES);
            let next_run = (1..most).find(|at| self.run(&datagrams[*at..]) > 1);
            self.send_each(&datagrams[..next_run.unwrap_or(most)])
        }

        /// How many can go as one buffer: all to one address and of one size, but for a shorter last one.
        fn run(&self, datagrams: &[Datagram]) -> usize {
            let first = &datagrams[0];
            let size = first.bytes.len();
            if size >= self.segment_limit {
                return 1;
            }
            let mut run = 0;
            for datagram in datagrams.iter().take(SEGMENTS.min(SEGMENTED_BYTES / size)) {
                if datagram.to != first.to || datagram.bytes.len() > size {
                    break;
                }
                run += 1;
                if datagram.bytes.len() < size {
                    break;
                }
            }
            run
        }

        fn send_segmented(&self, run: &[Datagram]) -> nix::Result<usize> {
            let parts: Vec<_> = run
                .iter()
                .map(|datagram| IoSlice::new(datagram.bytes))
                .collect();
            let size = run[0].bytes.len() as u16;
            let control = [ControlMessage::UdpGsoSegments(&size)];
            let to = SockaddrStorage::from(run[0].to);
            sendmsg(
                self.socket.as_raw_fd(),
                &parts,
                &control,
                MsgFlags::empty(),
                Some(&to),
            )
        }

        fn send_each(&self, datagrams: &[Datagram]) -> io::Result<usize> {
            let mut parts = Vec::with_capacity(datagrams.len());
            for datagram in datagrams {
                parts.push((
                    datagram.to.as_any(),
                    [IoSlice::new(datagram.bytes)],
                    SendAncillaryBuffer::default(),
                ));
            }
            let mut messages: Vec<_> = parts
                .iter_mut()
                .map(|(to, bytes, control)| MMsgHdr::new_with_addr(to, bytes, control))
                .collect();
            Ok(sendmmsg(&self.socket, &mut messages, SendFlags::empty())?)
        }
    }
}
