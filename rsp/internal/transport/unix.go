package transport

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

func listenUnix(path string, o Options) (*Listener, error) {
	if path == "" || len(path) >= len(unix.RawSockaddrUnix{}.Path) {
		return nil, fmt.Errorf("%q cannot name a Unix socket: use a path of 1 to 107 bytes", path)
	}
	l, err := net.Listen("unix", path)
	if errors.Is(err, unix.EADDRINUSE) && isStale(path) && os.Remove(path) == nil {
		l, err = net.Listen("unix", path)
	}
	if err != nil {
		return nil, bindError(err, path)
	}
	// The peer check is the guard; the mode only spares it work.
	mode := fs.FileMode(0o600)
	if o.AnyUser || len(o.Users) > 0 {
		mode = 0o666
	}
	if !strings.HasPrefix(path, "@") {
		if err := os.Chmod(path, mode); err != nil {
			return nil, errors.Join(err, l.Close())
		}
	}
	accept := func() (*Conn, error) {
		c, err := acceptPatiently(l)
		if err != nil {
			return nil, err
		}
		verdict := o.checkUser(unixPeer(c.(*net.UnixConn)))
		return &Conn{adopt(c), "using " + path, func() error { return verdict }}, nil
	}
	return &Listener{Kind: Socket, Banner: "Listening on " + path, Accept: accept, Close: l.Close}, nil
}

// isStale reports whether path is a socket that a dead server left behind.
func isStale(path string) bool {
	if info, err := os.Lstat(path); err != nil || info.Mode()&fs.ModeSocket == 0 {
		return false
	}
	c, err := net.Dial("unix", path)
	if err == nil {
		_ = c.Close()
	}
	return errors.Is(err, unix.ECONNREFUSED)
}
