package dump

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

func TestMain(m *testing.M) { gdbtest.Main(m) }

// saveFromGDBServer traces a program from the function start to the function end.
func saveFromGDBServer(t *testing.T, program, start, definitions, end string) string {
	path := filepath.Join(t.TempDir(), "gdbserver.tf")
	gdbtest.Batch(t, program, strings.Join([]string{
		"set debug-file-directory", "target remote | gdbserver - " + program, "break " + start, "continue",
		definitions, "break " + end, "tstart", "continue", "tstop", "tsave " + path, "kill",
	}, "\n"))
	return path
}

// trace defines a tracepoint.
func trace(location string, actions ...string) string {
	return "trace " + location + "\nactions\n" + strings.Join(actions, "\n") + "\nend\n"
}

// lineOf finds the line of values.c that has a comment.
func lineOf(t *testing.T, comment string) string {
	text, err := os.ReadFile("testdata/values.c")
	require.NoError(t, err)
	i := slices.IndexFunc(strings.Split(string(text), "\n"), func(line string) bool { return strings.HasSuffix(line, "// "+comment) })
	require.Positive(t, i)
	return "values.c:" + strconv.Itoa(i+1)
}

// result is what a call of Run gave.
type result struct {
	out, warnings string
	err           error
}

func try(t *testing.T, o Options) result {
	var out, warnings strings.Builder
	err := Run(t.Context(), o, &out, &warnings)
	return result{out.String(), warnings.String(), err}
}

func dump(t *testing.T, format, path string, programs ...string) result {
	r := try(t, Options{Paths: []string{path}, Programs: programs, Format: format})
	require.NoError(t, r.err)
	return r
}

// member returns one member of each object of JSON output, as it was written, or "".
func (r result) member(t *testing.T, name string) (values []string) {
	for line := range strings.Lines(r.out) {
		var object map[string]json.RawMessage
		require.NoError(t, json.Unmarshal([]byte(line), &object), line)
		values = append(values, string(object[name]))
	}
	return values
}
