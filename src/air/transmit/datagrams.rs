//! Sending many datagrams to one address, with few system calls and no waiting.

use std::io;
use std::net::{SocketAddr, UdpSocket};

use rustix::io::Errno;
use socket2::SockRef;

/// The size of socket send buffer to ask for. Linux doubles it, and it is then still under the 208
/// KiB that Linux holds for a host that does not answer ARP. Such a host thus fills the socket, and
/// its datagrams are not all discarded in silence.
const SEND_BUFFER_BYTES: usize = 96 << 10;
/// The longest datagram that is one packet on Ethernet.
const UNFRAGMENTED_BYTES: usize = 1_472;

/// Why the kernel did not accept a datagram for sending.
pub enum SendError {
    /// The socket's send buffer is full. The datagram can be tried again later.
    SocketFull,
    /// The network interface's queue, which all sockets share, is full. The datagram can be tried
    /// again later.
    LinkFull,
    /// Any other error. The datagram is to be dropped.
    Failed(io::Error),
}

/// A non-blocking UDP socket that sends batches of datagrams to one address.
pub struct DatagramSocket {
    socket: UdpSocket,
    to: SocketAddr,
    /// Only datagrams shorter than this many bytes are sent with UDP segmentation offload, and 0
    /// turns it off. The limit falls when the kernel rejects a size, such as one past the path's
    /// MTU.
    #[cfg_attr(not(target_os = "linux"), expect(dead_code))]
    segment_limit: usize,
    /// The error with which the kernel discarded a datagram that it had accepted earlier. The
    /// caller takes it after a send, and counts one datagram as lost. For a host that is off, Linux
    /// accepts about 80 full datagrams, discards them after 3 s, and reports at most one error.
    pub loss: Option<io::Error>,
}

impl DatagramSocket {
    /// Makes `socket` non-blocking, for sending to `to`. Segmentation offload is off at first.
    pub fn new(socket: UdpSocket, to: SocketAddr) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        SockRef::from(&socket).set_send_buffer_size(SEND_BUFFER_BYTES)?;
        let socket = Self {
            socket,
            to,
            segment_limit: 0,
            loss: None,
        };
        #[cfg(target_os = "linux")]
        socket.enable_error_reports();
        Ok(socket)
    }

    /// Sends as many of the datagrams as one system call takes, from the first on, and returns how
    /// many. An error is about the first datagram. `datagrams` must not be empty.
    pub fn send(&mut self, datagrams: &[&[u8]]) -> Result<usize, SendError> {
        // The first fragments of a refused datagram may have gone out, and retries would fill the
        // link with them.
        let is_one_packet = datagrams[0].len() <= UNFRAGMENTED_BYTES;
        let classify = |error: io::Error| match Errno::from_io_error(&error) {
            Some(Errno::WOULDBLOCK) => SendError::SocketFull,
            Some(Errno::NOBUFS) if is_one_packet => SendError::LinkFull,
            _ => SendError::Failed(error),
        };
        let first_error = match self.send_some(datagrams).map_err(classify) {
            Err(SendError::Failed(error)) => error,
            outcome => return outcome,
        };
        // The error may be about an earlier datagram, such as one to a closed port. The kernel
        // reports that only once, so try again.
        let outcome = self.send_some(datagrams).map_err(classify);
        let was_about_earlier = !matches!(outcome, Err(SendError::Failed(_)));
        if was_about_earlier && first_error.kind() == io::ErrorKind::HostUnreachable {
            self.loss = Some(first_error);
        }
        outcome
    }

    /// Does nothing, since only Linux has UDP segmentation offload.
    #[cfg(not(target_os = "linux"))]
    pub fn allow_segmenting(&mut self) {}

    /// Sends the first datagram alone, and returns 1.
    #[cfg(not(target_os = "linux"))]
    fn send_some(&mut self, datagrams: &[&[u8]]) -> io::Result<usize> {
        self.socket.send_to(datagrams[0], self.to).map(|_| 1)
    }
}

#[cfg(target_os = "linux")]
mod linux {
    use std::io::{self, IoSlice};
    use std::os::fd::AsRawFd;

    use nix::errno::Errno;
    use nix::sys::socket::{
        ControlMessage, MsgFlags, SockaddrStorage, getsockopt, sendmsg, setsockopt, sockopt,
    };
    use rustix::net::addr::SocketAddrArg;
    use rustix::net::{MMsgHdr, SendAncillaryBuffer, SendFlags, sendmmsg};

    use super::DatagramSocket;

    /// The kernel's limit on the datagrams in one segmented buffer.
    const SEGMENTS: usize = 64;
    /// The most bytes in one segmented buffer, a little under the kernel's limit.
    const SEGMENTED_BYTES: usize = 65_000;
    /// The most datagrams in one call of `sendmmsg`.
    const MESSAGES: usize = 128;

    impl DatagramSocket {
        /// Turns on `IP_RECVERR`. Without it, Linux says that it has sent a datagram for which the
        /// interface's queue had no room. The reports that come with the errors are never read, so
        /// they get the smallest buffer.
        pub(super) fn enable_error_reports(&self) {
            setsockopt(&self.socket, sockopt::RcvBuf, &0).ok();
            setsockopt(&self.socket, sockopt::Ipv4RecvErr, &true).ok();
            if self.to.is_ipv6() {
                setsockopt(&self.socket, sockopt::Ipv6RecvErr, &true).ok();
            }
        }

        /// Turns on UDP segmentation offload, if the kernel has it. The kernel then takes a run of
        /// datagrams of one size as one buffer, and cuts it up itself. That is several times
        /// cheaper, but a packet capture on this machine shows the run uncut.
        pub fn allow_segmenting(&mut self) {
            // A kernel before 4.18 ignores the size that comes with a run, and sends the run as one
            // datagram.
            if getsockopt(&self.socket, sockopt::UdpGsoSegment).is_ok() {
                self.segment_limit = usize::MAX;
            }
        }

        /// Sends the leading datagrams, as one segmented buffer if they allow it, and returns how
        /// many.
        pub(super) fn send_some(&mut self, datagrams: &[&[u8]]) -> io::Result<usize> {
            let run = self.run_length(datagrams);
            if run > 1 {
                match self.send_segmented(&datagrams[..run]) {
                    Err(Errno::EINVAL | Errno::EMSGSIZE) => self.segment_limit = datagrams[0].len(),
                    Err(Errno::EIO | Errno::ENOPROTOOPT | Errno::EOPNOTSUPP) => {
                        self.segment_limit = 0
                    }
                    sent => return Ok(sent.map(|_| run)?),
                }
            }
            let most = datagrams.len().min(MESSAGES);
            let next_run = (1..most).find(|at| self.run_length(&datagrams[*at..]) > 1);
            self.send_each(&datagrams[..next_run.unwrap_or(most)])
        }

        /// Counts the leading datagrams that can go as one segmented buffer: all of one size, but
        /// for a shorter last one.
        fn run_length(&self, datagrams: &[&[u8]]) -> usize {
            let size = datagrams[0].len();
            if size >= self.segment_limit {
                return 1;
            }
            let mut run = 0;
            for datagram in datagrams.iter().take(SEGMENTS.min(SEGMENTED_BYTES / size)) {
                if datagram.len() > size {
                    break;
                }
                run += 1;
                if datagram.len() < size {
                    break;
                }
            }
            run
        }

        /// Sends a run of datagrams as one buffer, which the kernel cuts up. Returns the bytes
        /// sent.
        fn send_segmented(&self, run: &[&[u8]]) -> nix::Result<usize> {
            let parts: Vec<_> = run.iter().map(|datagram| IoSlice::new(datagram)).collect();
            let size = run[0].len() as u16;
            let control = [ControlMessage::UdpGsoSegments(&size)];
            let to = SockaddrStorage::from(self.to);
            sendmsg(
                self.socket.as_raw_fd(),
                &parts,
                &control,
                MsgFlags::empty(),
                Some(&to),
            )
        }

        /// Sends the datagrams unsegmented, with one call of `sendmmsg`. Returns how many were
        /// accepted.
        fn send_each(&self, datagrams: &[&[u8]]) -> io::Result<usize> {
            let mut parts = Vec::with_capacity(datagrams.len());
            for datagram in datagrams {
                parts.push((
                    self.to.as_any(),
                    [IoSlice::new(datagram)],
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

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::os::fd::OwnedFd;
    use std::os::unix::net::UnixDatagram;

    use super::*;

    #[test]
    fn runs_are_segmented_only_if_the_kernel_knows_how() {
        let segments = |socket: UdpSocket| {
            let mut socket = DatagramSocket::new(socket, ([127, 0, 0, 1], 9).into()).unwrap();
            socket.allow_segmenting();
            socket.segment_limit > 0
        };
        assert!(segments(UdpSocket::bind("127.0.0.1:0").unwrap()));
        // Like UDP in an old kernel, this socket does not have the option.
        let without = OwnedFd::from(UnixDatagram::unbound().unwrap());
        assert!(!segments(without.into()));
    }

    #[test]
    fn a_closed_port_costs_no_later_datagram() {
        let to = UdpSocket::bind("127.0.0.1:0").unwrap();
        // A connected socket takes nothing from others, and keeps the port from other tests.
        to.connect("127.0.0.1:9").unwrap();
        let from = UdpSocket::bind("127.0.0.1:0").unwrap();
        let mut socket = DatagramSocket::new(from, to.local_addr().unwrap()).unwrap();
        for _ in 0..100 {
            assert!(matches!(socket.send(&[b"a"]), Ok(1)));
        }
    }
}
