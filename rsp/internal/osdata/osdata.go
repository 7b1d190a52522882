// Package osdata builds the tables of GDB's "info os" command from /proc.
package osdata

import (
	"fmt"
	"os"
	"os/user"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

// Table is a list of rows.
type Table struct {
	Type    string
	Columns []string
	Rows    [][]string
}

var listings = []struct {
	name, title, description string
	columns                  []string
	rows                     func(pid int) [][]string
}{
	{"files", "File descriptors", "Open files of every process", []string{"pid", "command", "file descriptor", "name"}, files},
	{"processes", "Processes", "Every process", []string{"pid", "user", "command", "cores"}, process},
	{"threads", "Threads", "Every thread", []string{"pid", "command", "tid", "core"}, threads},
}

// Read returns the table of a type. That of type "" lists the types.
func Read(name string) (Table, error) {
	index := Table{Type: "types", Columns: []string{"Type", "Description", "Title"}}
	for _, l := range listings {
		index.Rows = append(index.Rows, []string{l.name, l.description, l.title})
		if l.name == name {
			t := Table{Type: name, Columns: l.columns}
			for _, pid := range numbered("/proc") {
				t.Rows = append(t.Rows, l.rows(pid)...)
			}
			return t, nil
		}
	}
	if name != "" {
		return Table{}, fmt.Errorf("there is no table of %q: \"info os\" lists the tables", name)
	}
	return index, nil
}

// numbered lists the entries of a directory that are numbers. Processes
// come and go, so here and below what cannot be read is left out.
func numbered(dir string) (numbers []int) {
	entries, _ := os.ReadDir(dir)
	for _, e := range entries {
		if n, err := strconv.Atoi(e.Name()); err == nil {
			numbers = append(numbers, n)
		}
	}
	slices.Sort(numbers)
	return numbers
}

func read(pid int, name string) string {
	data, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, name))
	return strings.TrimSpace(strings.ReplaceAll(string(data), "\x00", " "))
}

// statField returns a field of a stat file, numbered as in proc(5), from 3 on.
func statField(pid int, file string, n int) string {
	text := read(pid, file)
	if fields := strings.Fields(text[strings.LastIndexByte(text, ')')+1:]); n-3 < len(fields) {
		return fields[n-3]
	}
	return ""
}

// StartTime tells a process from a later one with the same ID. It is "" if there is none.
func StartTime(pid int) string { return statField(pid, "stat", 22) }

// IsCode reports whether an address is in an executable mapping.
func IsCode(pid int, addr uint64) bool {
	for line := range strings.Lines(read(pid, "maps")) {
		var start, end uint64
		var access string
		if _, err := fmt.Sscanf(line, "%x-%x %s", &start, &end, &access); err == nil && start <= addr && addr < end {
			return strings.Contains(access, "x")
		}
	}
	return false
}

func threads(pid int) (rows [][]string) {
	for _, tid := range numbered(fmt.Sprintf("/proc/%d/task", pid)) {
		task := fmt.Sprintf("task/%d/", tid)
		rows = append(rows, []string{strconv.Itoa(pid), read(pid, task+"comm"), strconv.Itoa(tid), statField(pid, task+"stat", 39)})
	}
	return rows
}

func process(pid int) [][]string {
	info, err := os.Stat(fmt.Sprintf("/proc/%d", pid))
	if err != nil {
		return nil
	}
	owner := strconv.Itoa(int(info.Sys().(*syscall.Stat_t).Uid))
	if u, err := user.LookupId(owner); err == nil {
		owner = u.Username
	}
	command := read(pid, "cmdline")
	if command == "" {
		command = "[" + read(pid, "comm") + "]"
	}
	var cores []string
	for _, row := range threads(pid) {
		cores = append(cores, row[len(row)-1])
	}
	slices.Sort(cores)
	return [][]string{{strconv.Itoa(pid), owner, command, strings.Join(slices.Compact(cores), ",")}}
}

func files(pid int) (rows [][]string) {
	command := read(pid, "comm")
	for _, fd := range numbered(fmt.Sprintf("/proc/%d/fd", pid)) {
		if name, err := os.Readlink(fmt.Sprintf("/proc/%d/fd/%d", pid, fd)); err == nil {
			rows = append(rows, []string{strconv.Itoa(pid), command, strconv.Itoa(fd), name})
		}
	}
	return rows
}
