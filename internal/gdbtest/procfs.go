package gdbtest

import (
	"fmt"
	"os"
	"strings"

	"github.com/stretchr/testify/require"
)

// statExitCode indexes the result of stat: it is field 52 in proc_pid_stat(5).
const statExitCode = 52 - 3

// stat returns the fields of /proc/PID/stat from the state on, or nil if the process is gone.
func stat(pid int) []string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	return strings.Fields(string(text[strings.LastIndexByte(string(text), ')')+1:]))
}

// ProcStatus returns a field of /proc/PID/status, such as "TracerPid", or "" if the process is gone.
func ProcStatus(pid int, field string) string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	for line := range strings.Lines(string(text)) {
		if value, ok := strings.CutPrefix(line, field+":"); ok {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

// Mapping is a line of /proc/PID/maps.
type Mapping struct {
	Start, End, Offset uint64
	Perms, Path        string
}

// Mappings lists the memory of a process.
func Mappings(t TB, pid int) []Mapping {
	t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/maps", pid))
	require.NoError(t, err)
	var all []Mapping
	for line := range strings.Lines(string(text)) {
		var m Mapping
		_, err := fmt.Sscanf(line, "%x-%x %s %x", &m.Start, &m.End, &m.Perms, &m.Offset)
		require.NoError(t, err)
		m.Path = strings.Join(strings.Fields(line)[5:], " ")
		all = append(all, m)
	}
	return all
}
