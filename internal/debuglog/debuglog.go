// Package debuglog is the server's debugging log, which flags and monitor commands adjust.
package debuglog

import (
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
)

// Log writes to standard error until it is redirected. It is safe for concurrent use.
type Log struct {
	*slog.Logger
	level   slog.LevelVar
	untimed atomic.Bool
	out     output
}

// New returns a log that shows warnings and errors only.
func New() *Log {
	l := &Log{}
	l.SetDebug(false)
	l.Logger = slog.New(slog.NewTextHandler(&l.out, &slog.HandlerOptions{
		Level: &l.level,
		ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
			if a.Key == slog.TimeKey && l.untimed.Load() {
				return slog.Attr{}
			}
			return a
		},
	}))
	return l
}

// SetDebug shows or hides packets and probe decisions.
func (l *Log) SetDebug(on bool) {
	if on {
		l.level.Set(slog.LevelDebug)
	} else {
		l.level.Set(slog.LevelWarn)
	}
}

// Debugging reports whether debugging records are shown.
func (l *Log) Debugging() bool { return l.level.Level() == slog.LevelDebug }

// SetFormat takes "all" or "timestamp" to show the time of each record, and "none" to hide it.
func (l *Log) SetFormat(format string) error {
	switch format {
	case "all", "timestamp":
		l.untimed.Store(false)
	case "none":
		l.untimed.Store(true)
	default:
		return fmt.Errorf("unknown debug format %q: use all, none or timestamp", format)
	}
	return nil
}

// Redirect sends the log to a file, or to standard error if path is empty.
func (l *Log) Redirect(path string) error {
	var file *os.File
	if path != "" {
		var err error
		// Packets hold the program's memory, so the file is private.
		if file, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600); err != nil {
			return fmt.Errorf("cannot write the debug log: %w", err)
		}
	}
	l.out.mu.Lock()
	defer l.out.mu.Unlock()
	old := l.out.file
	l.out.file = file
	if old == nil {
		return nil
	}
	return old.Close()
}

type output struct {
	mu   sync.Mutex
	file *os.File
}

func (o *output) Write(record []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.file == nil {
		return os.Stderr.Write(record)
	}
	return o.file.Write(record)
}
