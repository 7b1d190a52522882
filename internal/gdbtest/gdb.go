package gdbtest

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/stretchr/testify/require"
)

// gdbArgs makes GDB independent of the user's settings and of the network. program may be "".
func gdbArgs(program string, more ...string) []string {
	args := []string{"-q", "-nx"}
	for _, setting := range []string{
		"sysroot /", "confirm off", "debuginfod enabled off", "auto-load off", "pagination off", "width 0",
		"style enabled off", "editing off", "prompt", "remotetimeout 60",
	} {
		args = append(args, "-iex", "set "+setting)
	}
	if args = append(args, more...); program != "" {
		args = append(args, program)
	}
	return args
}

func writeScript(t TB, dir, script string) string {
	t.Helper()
	path := filepath.Join(dir, "script.gdb")
	require.NoError(t, os.WriteFile(path, []byte(script+"\n"), 0o600))
	return path
}

// Batch runs a GDB script in which every command must succeed, and returns what GDB printed.
// program may be "".
func Batch(t TB, program, script string) string {
	t.Helper()
	return Run(t, "gdb", gdbArgs(program, "-batch", "-x", writeScript(t, TempDir(t), script))...)
}

// GDB is a running GDB that takes commands one step at a time.
type GDB struct {
	*Process
	dir string
}

// StartGDB starts a GDB that is not yet connected. program may be "".
func StartGDB(t TB, program string) *GDB {
	t.Helper()
	g := &GDB{Process: Start(t, "gdb", gdbArgs(program)...), dir: TempDir(t)}
	g.Do("")
	return g
}

// The markers that follow a script: the first only if no command failed.
const (
	scriptPassed = "<passed>"
	scriptEnded  = "<ended>"
)

// Begin starts a script of one or more lines, and does not wait. Finish must follow.
func (g *GDB) Begin(script string) {
	g.t.Helper()
	_, err := fmt.Fprintf(g.log, "+ %s\n", strings.ReplaceAll(script, "\n", "\n+ "))
	require.NoError(g.t, err)
	g.Send("source " + writeScript(g.t, g.dir, script+"\necho "+scriptPassed))
	g.Send("echo " + scriptEnded + `\n`)
}

// Finish waits for the script that Begin started. It returns what GDB printed since
// the last script, and whether every command succeeded.
func (g *GDB) Finish() (output string, ok bool) {
	g.t.Helper()
	text, _ := g.expect(scriptEnded + "\n")
	var kept strings.Builder
	for line := range strings.Lines(text) {
		if !strings.HasPrefix(line, "+ ") {
			kept.WriteString(line)
		}
	}
	before, after, ok := strings.Cut(kept.String(), scriptPassed)
	return before + after, ok
}

// Try is Begin and Finish.
func (g *GDB) Try(script string) (output string, ok bool) {
	g.t.Helper()
	g.Begin(script)
	return g.Finish()
}

// Do runs a script that must succeed, and returns what it printed.
func (g *GDB) Do(script string) string {
	g.t.Helper()
	output, ok := g.Try(script)
	require.True(g.t, ok, "GDB failed on:\n%s\nwith:\n%s", tail(script), tail(output))
	return output
}

// Fail runs a script that must fail, and returns what it printed.
func (g *GDB) Fail(script string) string {
	g.t.Helper()
	output, ok := g.Try(script)
	require.False(g.t, ok, "GDB accepted:\n%s\nwith:\n%s", tail(script), tail(output))
	return output
}

// Interrupt is Ctrl-C, for use between Begin and Finish once the program runs.
func (g *GDB) Interrupt() {
	g.t.Helper()
	g.Signal(syscall.SIGINT)
}

// Print returns the value of an expression as GDB shows it, such as "<unavailable>".
func (g *GDB) Print(expression string) string {
	g.t.Helper()
	// The brackets keep out what GDB reports in the background.
	_, value, _ := strings.Cut(g.Do("echo <value>\noutput "+expression+"\necho </value>\\n"), "<value>")
	value, _, _ = strings.Cut(value, "</value>")
	return value
}

// Int returns the value of an integer or pointer expression.
func (g *GDB) Int(expression string) int64 {
	g.t.Helper()
	n, err := strconv.ParseInt(g.Print("(long) ("+expression+")"), 10, 64)
	require.NoError(g.t, err, "value of %s", expression)
	return n
}

// Status runs "tstatus".
func (g *GDB) Status() Status {
	g.t.Helper()
	return ParseStatus(g.t, g.Do("tstatus"))
}

// Probes runs "monitor probes".
func (g *GDB) Probes() []Probe {
	g.t.Helper()
	return ParseProbes(g.t, g.Do("monitor probes"))
}
