// Package transport opens the channels that GDB connects over, and decides who may use them.
package transport

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"strings"
)

// Options adjusts a Listener.
type Options struct {
	// Baud is the speed of a serial line. 0 leaves it as it is.
	Baud int
	// Networks, if not empty, holds the only addresses that TCP clients may have.
	Networks []netip.Prefix
	// Users may connect from this machine, besides root and the server's own user.
	Users   []int
	AnyUser bool
}

// Kind says how a channel behaves.
type Kind uint8

// The kinds of channel.
const (
	// Socket has any number of connections, each from one GDB.
	Socket Kind = iota
	// Pipe has one connection.
	Pipe
	// Line has one connection, which one GDB after another may use, and which may lose bytes.
	Line
)

// Conn is a connection to one peer.
type Conn struct {
	io.ReadWriteCloser
	// Peer completes the sentence "Remote debugging ...".
	Peer string
	// Check returns an error if the peer must be turned away. It may be slow.
	Check func() error
}

// Listener yields connections.
type Listener struct {
	Kind Kind
	// Banner tells the user where to connect. Advice is worth saying once.
	Banner, Advice string
	// Accept waits for a connection. It fails after Close, or when no more can come.
	Accept func() (*Conn, error)
	Close  func() error
}

// IsStdio reports whether comm names the standard input and output.
func IsStdio(comm string) bool { return comm == "-" || comm == "stdio" }

// Listen opens the channel that comm names.
func Listen(comm string, o Options) (*Listener, error) {
	l, err := open(comm, o)
	if err == nil && o.Baud != 0 && l.Kind != Line {
		return nil, errors.Join(fmt.Errorf("--baud needs a serial device, which %s is not", comm), l.Close())
	}
	return l, err
}

func open(comm string, o Options) (*Listener, error) {
	isPath := strings.Contains(comm, "/") || strings.HasPrefix(comm, "unix:")
	if !isPath && (strings.Contains(comm, ":") || isNumber(comm)) {
		return listenTCP(comm, o)
	}
	if len(o.Networks) > 0 {
		return nil, fmt.Errorf("--allow needs a TCP address, which %s is not", comm)
	}
	if path, ok := strings.CutPrefix(comm, "unix:"); ok {
		return listenUnix(strings.TrimPrefix(path, ":"), o)
	}
	if IsStdio(comm) {
		return listenStdio(), nil
	}
	info, err := os.Stat(comm)
	switch {
	case err == nil && info.Mode()&fs.ModeCharDevice != 0:
		return listenSerial(comm, o.Baud)
	case err == nil && info.Mode()&fs.ModeSocket != 0:
		return listenUnix(comm, o)
	case err != nil && strings.HasPrefix(comm, "/dev/") && !strings.HasPrefix(comm, "/dev/shm/"):
		return nil, fmt.Errorf("cannot open the serial device: %w", err)
	case err != nil && isPath:
		return listenUnix(comm, o)
	}
	return nil, fmt.Errorf("%s is no place to wait for GDB: the first argument is :PORT, HOST:PORT, unix:PATH, a serial device or -", comm)
}

func isNumber(text string) bool { return text != "" && strings.Trim(text, "0123456789") == "" }

func anyone() error { return nil }
