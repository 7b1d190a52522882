package transport

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

var speeds = map[int]uint32{
	300: unix.B300, 600: unix.B600, 1200: unix.B1200, 2400: unix.B2400, 4800: unix.B4800, 9600: unix.B9600,
	19200: unix.B19200, 38400: unix.B38400, 57600: unix.B57600, 115200: unix.B115200, 230400: unix.B230400,
	460800: unix.B460800, 500000: unix.B500000, 576000: unix.B576000, 921600: unix.B921600,
	1000000: unix.B1000000, 1152000: unix.B1152000, 1500000: unix.B1500000, 2000000: unix.B2000000,
	2500000: unix.B2500000, 3000000: unix.B3000000, 3500000: unix.B3500000, 4000000: unix.B4000000,
}

// reopenDelay keeps a line that hangs up at once from using a whole CPU.
const reopenDelay = 200 * time.Millisecond

// line is an open serial device that says when it is closed.
type line struct {
	*os.File
	once   sync.Once
	closed chan struct{}
}

func (l *line) Close() error {
	defer l.once.Do(func() { close(l.closed) })
	return l.File.Close()
}

// listenSerial yields the open device, and opens it again after each hang-up.
func listenSerial(path string, baud int) (*Listener, error) {
	current, err := openLine(path, baud)
	if err != nil {
		return nil, err
	}
	fresh, done := true, make(chan struct{})
	accept := func() (*Conn, error) {
		if !fresh {
			select {
			case <-done:
				return nil, os.ErrClosed
			case <-current.closed:
			}
			time.Sleep(reopenDelay)
			next, err := openLine(path, baud)
			if err != nil {
				return nil, err
			}
			current = next
		}
		fresh = false
		return &Conn{current, "using " + path, anyone}, nil
	}
	closeOnce := sync.OnceValue(func() error { close(done); return nil })
	return &Listener{Kind: Line, Banner: "Listening on " + path, Accept: accept, Close: closeOnce}, nil
}

func openLine(path string, baud int) (*line, error) {
	speed, ok := speeds[baud]
	if !ok && baud != 0 {
		return nil, fmt.Errorf("%d is not a baud rate: use one of %v", baud, slices.Sorted(maps.Keys(speeds)))
	}
	// Without O_NONBLOCK, opening would wait for a carrier.
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("cannot open the serial device %s: %w", path, err)
	}
	if err := makeRaw(fd, speed); err != nil {
		return nil, errors.Join(fmt.Errorf("cannot use %s as a serial line: %w", path, err), unix.Close(fd))
	}
	return &line{File: os.NewFile(uintptr(fd), path), closed: make(chan struct{})}, nil
}

// makeRaw sets eight data bits, no parity and no processing of any byte.
func makeRaw(fd int, speed uint32) error {
	t, err := unix.IoctlGetTermios(fd, unix.TCGETS)
	if err != nil {
		return err
	}
	t.Iflag, t.Oflag, t.Lflag = 0, 0, 0
	t.Cflag = t.Cflag&^(unix.CSIZE|unix.PARENB) | unix.CS8 | unix.CLOCAL | unix.CREAD
	t.Cc[unix.VMIN], t.Cc[unix.VTIME] = 1, 0
	if speed != 0 {
		t.Cflag = t.Cflag&^unix.CBAUD | speed
	}
	return unix.IoctlSetTermios(fd, unix.TCSETS, t)
}
