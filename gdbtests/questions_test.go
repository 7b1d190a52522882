package gdbtests

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

// question builds a program of testdata/questions.
func question(t *testing.T, source string, flags ...string) string {
	t.Helper()
	return gdbtest.Compile(t, "testdata/questions/"+source, flags...)
}

// runToMain leaves breakpoint 2 on done, so tracepoints count from 3.
const runToMain = "tbreak main\ncontinue\nbreak done"

// atMain launches a program and does runToMain.
func atMain(t *testing.T, kind probeKind, program string, args ...string) *gdbtest.GDB {
	t.Helper()
	g := gdbtest.Serve(t, slices.Concat(kind.flags, []string{gdbtest.AnyPort, program}, args)...).GDB(program)
	g.Do(runToMain)
	return g
}

// traceWith spells a tracepoint with its actions.
func traceWith(location string, actions ...string) string {
	return fmt.Sprintf("trace %s\nactions\n%s\nend\n", location, strings.Join(actions, "\n"))
}

// traceToDone makes one run, up to the next call of done.
func traceToDone(t *testing.T, g *gdbtest.GDB) {
	t.Helper()
	require.Contains(t, g.Do("tstart\ncontinue"), "done ()")
	if g.Status().Running {
		g.Do("tstop")
	}
}

var frameRow = regexp.MustCompile(`(?m)^row (.*)$`)

// frameRows returns a line for each frame, with the values of integer expressions.
func frameRows(g *gdbtest.GDB, expressions ...string) (rows []string) {
	out := g.Do(fmt.Sprintf("tfind start\nwhile $trace_frame != -1\nprintf \"row%s\\n\", %s\ntfind\nend",
		strings.Repeat(" %ld", len(expressions)), strings.Join(expressions, ", ")))
	for _, m := range frameRow.FindAllStringSubmatch(out, -1) {
		rows = append(rows, m[1])
	}
	return rows
}

// requireCleanExit lets the program, which checks its own results, finish.
func requireCleanExit(t *testing.T, g *gdbtest.GDB) {
	t.Helper()
	require.Contains(t, g.Do("tfind none\ndelete\ncontinue"), "exited normally")
}
