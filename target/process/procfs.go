package process

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/tpserver/tpserver/target"
)

func procPath(id target.ThreadID, name string) string {
	return fmt.Sprintf("/proc/%d/task/%d/%s", id.PID, id.TID, name)
}

// status has the fields of a thread's status file. It is empty if the thread has gone.
type status map[string]string

func readStatus(id target.ThreadID) status {
	text, _ := os.ReadFile(procPath(id, "status"))
	fields := status{}
	for line := range strings.Lines(string(text)) {
		name, value, _ := strings.Cut(line, ":")
		fields[name] = strings.TrimSpace(value)
	}
	return fields
}

// number returns the first of a field's decimal numbers, or 0.
func (s status) number(name string) int {
	first, _, _ := strings.Cut(s[name], "\t")
	n, _ := strconv.Atoi(first)
	return n
}

func (s status) hex(name string) uint64 {
	n, _ := strconv.ParseUint(s[name], 16, 64)
	return n
}

type stat struct {
	name string
	cpu  int
}

func readStat(id target.ThreadID) (s stat) {
	const processorField = 39 - 3 // counted from the state, as in proc_pid_stat(5)
	data, _ := os.ReadFile(procPath(id, "stat"))
	text := string(data)
	from, to := strings.IndexByte(text, '('), strings.LastIndexByte(text, ')')
	if from < 0 || to < from {
		return s
	}
	s.name = text[from+1 : to]
	if fields := strings.Fields(text[to+1:]); len(fields) > processorField {
		s.cpu, _ = strconv.Atoi(fields[processorField])
	}
	return s
}

// A mapping is one line of a maps file.
type mapping struct {
	start, end, offset           uint64
	readable, executable, shared bool
	// file identifies the device and inode.
	file, path string
}

func (m mapping) anonymous() bool { return strings.HasSuffix(m.file, " 0") }

func readMappings(path string) (list []mapping) {
	text, _ := os.ReadFile(path)
	for line := range strings.Lines(string(text)) {
		fields := strings.SplitN(strings.TrimSuffix(line, "\n"), " ", 6)
		if len(fields) < 5 || len(fields[1]) != 4 {
			continue
		}
		mode := fields[1]
		m := mapping{readable: mode[0] == 'r', executable: mode[2] == 'x', shared: mode[3] == 's', file: fields[3] + " " + fields[4]}
		start, end, _ := strings.Cut(fields[0], "-")
		m.start, _ = strconv.ParseUint(start, 16, 64)
		m.end, _ = strconv.ParseUint(end, 16, 64)
		m.offset, _ = strconv.ParseUint(fields[2], 16, 64)
		if len(fields) > 5 {
			m.path = strings.TrimLeft(fields[5], " ")
		}
		list = append(list, m)
	}
	return list
}
