package transport

import (
	"errors"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// briskGap is the longest wait for input that counts as part of a burst.
const briskGap = 200 * time.Microsecond

// eager polls for input during a burst of requests, as GDB sends for tstart, tsave and tfind loops.
// Sleeping and being woken would take longer than serving most of them.
type eager struct {
	io.ReadWriteCloser
	input *os.File
	brisk bool
}

// eagerly wraps a connection whose reads come from input.
func eagerly(conn io.ReadWriteCloser, input *os.File) io.ReadWriteCloser {
	return &eager{ReadWriteCloser: conn, input: input}
}

func (e *eager) Read(p []byte) (n int, err error) {
	start := time.Now()
	if e.brisk {
		control(e.input, func(fd int) {
			for time.Since(start) < briskGap {
				// The read below deals with the end, and with all other errors.
				var err error
				if n, err = unix.Preadv2(fd, [][]byte{p}, -1, unix.RWF_NOWAIT); !errors.Is(err, unix.EAGAIN) {
					return
				}
				_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) // GDB may be waiting for this processor
			}
		})
	}
	if n <= 0 {
		n, err = e.ReadWriteCloser.Read(p)
	}
	e.brisk = time.Since(start) < briskGap
	return n, err
}
