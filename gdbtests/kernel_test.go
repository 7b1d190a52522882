package gdbtests

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
	"github.com/tpserver/tpserver/internal/guest"
)

// kernelBox is a guest with a server and a GDB, which cases use in turn: starting each takes seconds.
type kernelBox struct {
	*testing.T
	guest   *guest.Guest
	symbols guest.Symbols
	server  *guest.Job
	// addr leads to the server.
	addr string
	gdb  *gdbtest.GDB
}

// boot replaces the guest with a fresh one, whose kernel is at another random address.
func (b *kernelBox) boot(files map[string]string) {
	files["/bin/tpserver"] = gdbtest.Binary(b)
	files["/bin/load"] = gdbtest.Compile(b, "testdata/kernel_load.c", "-static")
	files["/bin/narrow"] = gdbtest.Compile(b, "testdata/debuggee.c", "-static", "-m32")
	b.guest = guest.Boot(b, guest.Config{Files: files, Modules: []string{guest.DebugModule}})
}

// serve starts a server through a command that ends with "tpserver --kernel" and any flags, and connects GDB.
// It returns what GDB printed.
func (b *kernelBox) serve(command string) string {
	b.server = b.guest.Start(b, command+" "+gdbtest.AnyPort)
	b.addr = b.guest.Forward(b, b.server.Expect(`Listening on port (\d+)\n`)[1])
	return b.do("target remote " + b.addr)
}

// run runs a case, and leaves GDB with no run, frame, tracepoint or variable.
func (b *kernelBox) run(name string, f func(*kernelBox)) {
	b.Run(name, func(t *testing.T) {
		inner := *b
		inner.T = t
		t.Cleanup(func() {
			for _, command := range []string{"tstop", "tfind none", "delete", "delete tvariable", "set circular-trace-buffer off", "set trace-buffer-size unlimited"} {
				b.gdb.Try(command)
			}
		})
		f(&inner)
	})
}

// do runs GDB commands that must succeed.
func (b *kernelBox) do(script string) string {
	b.Helper()
	output, ok := b.gdb.Try(script)
	require.True(b, ok, "GDB failed on:\n%s\nwith:\n%s", script, output)
	return output
}

// refused checks that GDB commands fail with a message, and deletes their tracepoints.
func (b *kernelBox) refused(script, message string) {
	b.Helper()
	output, ok := b.gdb.Try(script)
	require.False(b, ok, "GDB accepted:\n%s\nwith:\n%s", script, output)
	require.Contains(b, output, message)
	b.do("delete")
}

// declare declares variables, which a predefined one needs too once it has been deleted.
func (b *kernelBox) declare(names string) {
	b.Helper()
	b.do("tvariable " + strings.Join(strings.Fields(names), "\ntvariable "))
}

// trace sets a tracepoint, and returns its number.
func (b *kernelBox) trace(location string, actions ...string) int {
	b.Helper()
	script := "trace " + location
	if len(actions) > 0 {
		script += "\nactions\n" + strings.Join(actions, "\n") + "\nend"
	}
	b.do(script)
	return int(b.gdb.Int("$tpnum"))
}

// record runs a shell script in the guest during a trace run, and returns what it printed.
func (b *kernelBox) record(script string) string {
	b.Helper()
	b.do("tstart")
	output := b.guest.Run(b, script)
	b.gdb.Try("tstop") // the run may have ended by itself
	return output
}

// frames shows the values of comma-separated integer expressions, as one string for each frame.
func (b *kernelBox) frames(expressions string) (rows []string) {
	b.Helper()
	var script strings.Builder
	script.WriteString("set $row = 0\nwhile $row < " + strconv.Itoa(b.gdb.Status().Frames) + "\ntfind $row++\necho <row>\n")
	for expression := range strings.SplitSeq(expressions, ",") {
		fmt.Fprintf(&script, "printf \" %%ld\", (long) (%s)\n", expression)
	}
	output := b.do(script.String() + "echo </row>\\n\nend\ntfind none")
	for _, m := range regexp.MustCompile(`<row> (.*)</row>`).FindAllStringSubmatch(output, -1) {
		rows = append(rows, m[1])
	}
	return rows
}

// kernelRows makes what frames should return.
func kernelRows(from, to int, values func(i int) []any) (rows []string) {
	for i := from; i < to; i++ {
		rows = append(rows, strings.TrimSpace(fmt.Sprintln(values(i)...)))
	}
	return rows
}

// probe returns the line of "monitor probes" for a tracepoint.
func (b *kernelBox) probe(number int) gdbtest.Probe {
	b.Helper()
	for _, p := range b.gdb.Probes() {
		if p.Num == number {
			return p
		}
	}
	require.FailNow(b, "no such probe", "tracepoint %d", number)
	return gdbtest.Probe{}
}

// kernelThreads returns the process and the threads that "load" printed.
func kernelThreads(t *testing.T, output string) (pid int, tids []int) {
	for line := range strings.Lines(output) {
		var tid int
		_, err := fmt.Sscanf(line, "thread %d %d", &pid, &tid)
		require.NoError(t, err, output)
		tids = append(tids, tid)
	}
	return pid, tids
}

// These see only what "load read" and "load call" do.
const (
	onLoadRead = "vfs_read if count >= 1000000"
	onLoadCall = "*__traceiter_sys_enter if id == 4242"
)

func TestKernel(t *testing.T) {
	t.Parallel()
	b := &kernelBox{T: t, symbols: guest.FetchSymbols(t)}
	b.gdb = b.symbols.GDB(t)
	b.boot(map[string]string{})
	b.serve("tpserver --kernel")
	for _, c := range slices.Concat(kernelTracingCases, kernelMarkerCases, kernelVariableCases, kernelRefusalCases) {
		b.run(c.name, c.run)
	}
	b.do("disconnect")
	for _, c := range slices.Concat(kernelFileCases, kernelServerCases) {
		b.run(c.name, func(b *kernelBox) {
			defer b.gdb.Try("disconnect")
			c.run(b)
		})
	}
	require.NotRegexp(t, `BUG|WARNING|Oops`, b.guest.Console())
}

type kernelCase struct {
	name string
	run  func(*kernelBox)
}
