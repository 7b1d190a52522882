package tracepoint

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path"
	"strconv"
	"strings"

	"github.com/tpserver/tpserver/frames"
)

const (
	// defaultSize is gdbserver's, so that a script fills the buffer at about the same point.
	defaultSize = 5 << 20
	// defaultStreamingSize rides out a longer stall of the disk.
	defaultStreamingSize = 16 << 20
)

// SetBufferSize sets the room for frames, in bytes, from the next run on. A negative size
// asks for the default. Nothing is allocated until Start.
func (e *Experiment) SetBufferSize(size int64) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if size == 0 {
		return errors.New("a trace buffer cannot have 0 bytes; set trace-buffer-size to more, or to unlimited for the default")
	}
	size = max(size, 0)
	if size > frames.MaxSize {
		return fmt.Errorf("a trace buffer may have at most %d GiB; lower trace-buffer-size, or stream to a file with --output",
			frames.MaxSize>>30)
	}
	if int(size) == e.size {
		return nil
	}
	if e.running() {
		return errors.New("the trace buffer cannot be resized during a run; the new size applies from the next tstart")
	}
	if err := e.checkMemory(int(size)); err != nil {
		return err
	}
	e.size = int(size)
	return nil
}

func (e *Experiment) bufferSize() int {
	switch {
	case e.size != 0:
		return e.size
	case e.options.Output != "":
		return defaultStreamingSize
	}
	return defaultSize
}

// checkMemory refuses a buffer that could bring the out-of-memory killer down on the traced
// program. Every page is touched at the start, and the index takes up to a quarter as much again.
func (e *Experiment) checkMemory(size int) error {
	available := meminfo("/proc/meminfo", "MemAvailable")
	if e.run != nil && available != math.MaxInt {
		available += e.run.buffer.Size
	}
	available = min(available, cgroupLimit("/proc/self/cgroup", "/sys/fs/cgroup"))
	if most := available / 4 * 3; size > most {
		return fmt.Errorf("a trace buffer of %d MiB does not fit in the %d MiB of memory that is available; "+
			"set trace-buffer-size to at most %d, or stream to a file with --output", size>>20, available>>20, most)
	}
	return nil
}

// meminfo returns a field in bytes, or math.MaxInt if it is unknown.
func meminfo(file, field string) int {
	text, _ := os.ReadFile(file)
	for line := range strings.Lines(string(text)) {
		if words := strings.Fields(line); len(words) >= 2 && words[0] == field+":" {
			if kib, err := strconv.Atoi(words[1]); err == nil {
				return kib << 10
			}
		}
	}
	return math.MaxInt
}

// cgroupLimit returns the lowest memory limit of the process's control group and its parents.
func cgroupLimit(membership, root string) int {
	limit := math.MaxInt
	text, _ := os.ReadFile(membership)
	for line := range strings.Lines(string(text)) {
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
		if len(fields) < 3 {
			continue
		}
		file, known := map[string]string{"": "memory.max", "memory": "memory.limit_in_bytes"}[fields[1]]
		for group := path.Join("/", fields[2]); known; group = path.Dir(group) {
			value, _ := os.ReadFile(path.Join(root, fields[1], group, file))
			if n, err := strconv.Atoi(strings.TrimSpace(string(value))); err == nil {
				limit = min(limit, n)
			}
			known = group != "/"
		}
	}
	return limit
}
