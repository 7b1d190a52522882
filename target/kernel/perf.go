package kernel

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

const eventSources = "/sys/bus/event_source/devices"

// perfEvent is the descriptor of one.
type perfEvent int

func (e perfEvent) Close() error { return unix.Close(int(e)) }

func openPerfEvent(attr unix.PerfEventAttr, cpu int) (perfEvent, error) {
	attr.Size = unix.PERF_ATTR_SIZE_VER1 // which ends with Ext2
	fd, err := unix.PerfEventOpen(&attr, -1, cpu, -1, unix.PERF_FLAG_FD_CLOEXEC)
	return perfEvent(fd), err
}

// hookPerfEvent runs a program at each occurrence of an event. For a kprobe or a trace event,
// that is on every CPU and whether or not the event is enabled.
func hookPerfEvent(attr unix.PerfEventAttr, cpu int, program *ebpf.Program) (perfEvent, error) {
	attr.Sample, attr.Bits = 1, attr.Bits|unix.PerfBitDisabled
	e, err := openPerfEvent(attr, cpu)
	if err != nil {
		return e, err
	}
	err = unix.IoctlSetInt(int(e), unix.PERF_EVENT_IOC_SET_BPF, program.FD())
	if err == nil && attr.Type == unix.PERF_TYPE_BREAKPOINT {
		err = unix.IoctlSetInt(int(e), unix.PERF_EVENT_IOC_ENABLE, 0)
	}
	if err != nil {
		return e, errors.Join(err, e.Close())
	}
	return e, nil
}

// kprobeSource returns perf's type for kprobes. Those made through tracefs would outlive the server.
func kprobeSource() (uint32, error) {
	if source := numberIn(filepath.Join(eventSources, "kprobe/type")); source != 0 {
		return uint32(source), nil
	}
	return 0, errNoKprobes
}

func onlineCPUs() ([]int, error) {
	text, err := os.ReadFile("/sys/devices/system/cpu/online")
	if err != nil {
		return nil, fmt.Errorf("%w; mount sysfs at /sys", err)
	}
	return parseCPUs(string(text)), nil
}

// parseCPUs takes a list such as "0-3,8".
func parseCPUs(list string) (cpus []int) {
	for span := range strings.SplitSeq(list, ",") {
		first, last, _ := strings.Cut(span, "-")
		for cpu := number(first); cpu <= max(number(first), number(last)); cpu++ {
			cpus = append(cpus, int(cpu))
		}
	}
	return cpus
}
