package transport

import (
	"io"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// socket is a connection that Go's poller does not watch. That would wake another thread for each packet.
type socket struct{ *os.File }

// adopt takes over a connection. Each read that waits then keeps a thread.
func adopt(c net.Conn) io.ReadWriteCloser {
	fd := -1
	control(c, func(old int) { fd, _ = unix.FcntlInt(uintptr(old), unix.F_DUPFD_CLOEXEC, 0) })
	if fd < 0 {
		return c
	}
	_ = c.Close() // this and the next cannot fail on an open socket
	_ = unix.SetNonblock(fd, false)
	file := os.NewFile(uintptr(fd), "connection")
	return eagerly(socket{file}, file)
}

// Close also ends any read or write that waits.
func (s socket) Close() error {
	control(s.File, func(fd int) { _ = unix.Shutdown(fd, unix.SHUT_RDWR) })
	return s.File.Close()
}

// control calls f with the descriptor of c, if that has one and is open.
func control(c any, f func(fd int)) {
	if file, ok := c.(syscall.Conn); ok {
		if raw, err := file.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { f(int(fd)) })
		}
	}
}
