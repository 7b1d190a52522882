package transport

import (
	"io"
	"os"
)

type stdio struct {
	io.Reader
	io.Writer
}

// Close leaves the descriptors open, so that no later file takes their numbers.
func (stdio) Close() error { return nil }

func listenStdio() *Listener {
	used := false
	return &Listener{
		Kind: Pipe,
		Accept: func() (*Conn, error) {
			if used {
				return nil, io.EOF
			}
			used = true
			return &Conn{eagerly(stdio{os.Stdin, os.Stdout}, os.Stdin), "using stdio", anyone}, nil
		},
		Close: func() error { return nil },
	}
}
