package dump

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

const (
	firstText = `{id = 18446744073709551615, where = {x = -1, y = 2}, colour = BLUE, urgent = 1, balance = -3, ` +
		`word = 67305985, bytes = {1, 2, 3, 4}, name = "first", next = ADDR}`
	firstJSON = `{"id":"18446744073709551615","where":{"x":-1,"y":2},"colour":"BLUE","urgent":1,"balance":-3,` +
		`"word":67305985,"bytes":[1,2,3,4],"name":"first","next":"ADDR"}`
)

// collected has items of collect commands in values.c's first call of visit.
var collected = []struct{ item, typeName, text, json string }{
	{"n", "int", "-1", "-1"},
	{"at", "point", "{x = 7, y = 1}", `{"x":7,"y":1}`},
	{"*order", "struct order", firstText, firstJSON},
	{"order->next->id", "long unsigned int", "2", "2"},
	{"order->balance", "int", "-3", "-3"},
	{"first.where.y + n * 5", "int", "-3", "-3"},
	{"lowest", "int64_t", "-9223372036854775808", `"-9223372036854775808"`},
	{"wide", "__int128", "-1267650600228229401496703205376", `"-1267650600228229401496703205376"`},
	{"third", "float", "0.33333334", "0.33333334"},
	{"huge", "double", "1e+300", "1e+300"},
	{"undefined", "double", "nan", `"nan"`},
	{"tenth", "long double", "0.1", `"0.1"`},
	{"half", "long double", "-0.5", "-0.5"},
	{"yes", "_Bool", "true", "true"},
	{"letter", "char", "65 'A'", "65"},
	{"grid", "int [2][3]", "{{1, 2, 3}, {4, 5, 6}}", "[[1,2,3],[4,5,6]]"},
	{"grid[1][-n]", "int", "5", "5"},
	{"grid[0][1]@3", "int [3]", "{2, 3, 4}", "[2,3,4]"},
	{"handler", "int (*)()", "0x0", `"0x0"`},
	{"unread", "const char *", "ADDR", `"ADDR"`},
	{"((unsigned char *) &lowest)[7]", "unsigned char", "128", "128"},
	{"$count", "long", "5", "5"},
	{"$esi", "int", "-1", "-1"},
	{
		"/s nasty + 0", "const char *", `ADDR "\x1b[2J\"\\\n\x7f\xff\u009bé\u202e"`,
		`{"address":"ADDR","text":"\u001b[2J\"\\\n\u007f\\xff\u009bé\u202e"}`,
	},
}

func withoutAddresses(text string) string {
	return regexp.MustCompile(`0x[0-9a-f]{6,}`).ReplaceAllString(text, "ADDR")
}

func TestValuesFromGDBServer(t *testing.T) {
	for _, flags := range []string{"-O0", "-O2", "-O2 -gdwarf-4 -no-pie", "-O1 -gz"} {
		t.Run(flags, func(t *testing.T) {
			t.Parallel()
			program := gdbtest.Compile(t, "testdata/values.c", strings.Fields(flags)...)
			actions := []string{"collect $args"}
			for _, c := range collected {
				actions = append(actions, "collect "+c.item)
			}
			path := saveFromGDBServer(t, program, "main", "tvariable $count = 5\n"+trace("visit", actions...), "exit")
			text, json := dump(t, "text", path, program), dump(t, "json", path, program)
			values, types := withoutAddresses(json.member(t, "values")[0]), json.member(t, "types")[0]
			for _, c := range collected {
				name := strings.TrimPrefix(c.item, "/s ")
				require.Contains(t, withoutAddresses(text.out), fmt.Sprintf("    %s = %s (%s)\n", name, c.text, c.typeName))
				require.Contains(t, values, fmt.Sprintf("%q:%s", name, c.json))
				require.Contains(t, types, fmt.Sprintf("%q:%q", name, c.typeName))
			}
			require.Contains(t, json.member(t, "values")[2], `"n":-3,"scale":4.5,"at":{"x":7,"y":3}`)
			require.Equal(t, []string{"null", "null", "null"}, json.member(t, "time"))
			require.Equal(t, []string{"", "", ""}, json.member(t, "memory"), "all memory has a name")
			require.Regexp(t, `^frame 0 tracepoint 2 pc 0x\w+ in visit at values.c:4\d\n`, text.out)
			require.Contains(t, text.warnings, "no build ID")
		})
	}
}

func TestScopes(t *testing.T) {
	t.Parallel()
	program := gdbtest.Compile(t, "testdata/values.c", "-O0")
	path := saveFromGDBServer(t, program, "main", "set default-collect letter\n"+
		trace(lineOf(t, "inlined"), "collect amount, total")+
		trace(lineOf(t, "end of visit"), "collect $locals, $_ret, n < 0 ? yes : 0")+
		trace("*visit", "collect $regs", "while-stepping 1", "collect $rsp", "end"), "exit")

	text := withoutAddresses(dump(t, "text", path, program).out)
	require.Contains(t, text, "in add at "+lineOf(t, "inlined")+"\n    amount = 9 (long int)\n    total = 5 (volatile long int)\n"+
		"    letter = 65 'A' (char)\n")
	require.Contains(t, text, "in visit at "+lineOf(t, "end of visit")+"\n    square = 4 (long int)\n    calls = 2 (int)\n"+
		"    n = -2 (int)\n    yes = true (_Bool)\n")
	require.Contains(t, text, "    from ADDR in main at values.c:")
	require.Contains(t, dump(t, "text", path, program).out, "  rsi 0xffffffff  ")
	require.Regexp(t, `step in visit at \S+\n    \$rsp = ADDR \(void \*\)\n`, text)

	bare := dump(t, "json", path)
	require.NotContains(t, bare.out, "function")
	require.Contains(t, bare.out, `"bytes":"0900000000000000"`)
	require.Empty(t, bare.warnings)
}

func TestCPlusPlus(t *testing.T) {
	t.Parallel()
	program := gdbtest.Compile(t, "testdata/shapes.cc", "-O0")
	path := saveFromGDBServer(t, program, "main", trace("geometry::Square::area", "collect *this, this->id, factor + 0, geometry::made, made, ((geometry::Base *) this)->id"), "_exit")
	require.Regexp(t, `in geometry::Square::area at shapes.cc:\d+\n`+regexp.QuoteMeta(
		"    *this = {<struct geometry::Base> = {id = 4}, side = 6} (class geometry::Square)\n    this->id = 4 (int)\n"+
			"    factor + 0 = <unavailable> (int)\n    geometry::made = 11 (int)\n    made = 11 (int)\n"+
			"    ((geometry::Base *) this)->id = 4 (int)\n"), dump(t, "text", path, program).out)
}

func TestGo(t *testing.T) {
	t.Parallel()
	program := gdbtest.CompileGo(t, "testdata/goprog")
	path := saveFromGDBServer(t, program, "main.main", trace("*'main.add'", "collect $regs, n, 'main.total'"), "runtime.exit")
	require.Regexp(t, `in main.add at main.go:\d+\n    n = 2 \(int64\)\n    'main.total' = 40 \(int64\)\n`, dump(t, "text", path, program).out)
}

func TestAProgramThatDoesNotFitIsRefused(t *testing.T) {
	t.Parallel()
	program := gdbtest.Compile(t, "testdata/values.c", "-O0")
	path := saveFromGDBServer(t, program, "main", trace("visit", "collect n"), "exit")
	damaged := t.TempDir() + "/damaged"
	data, err := os.ReadFile(program)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(damaged, data[:len(data)/2], 0o600))
	for other, want := range map[string]string{
		gdbtest.Compile(t, "testdata/shapes.cc", "-O0"): "does not fit the tracepoints",
		gdbtest.Compile(t, "testdata/values.c", "-O2"):  "does not fit the tracepoints",
		path: "is not an ELF file", damaged: "is not an ELF file", "/no/such/program": "no such file",
	} {
		r := try(t, Options{Paths: []string{path}, Programs: []string{other}, Format: "perfetto"})
		require.ErrorContains(t, r.err, want)
		require.Empty(t, r.out)
	}
}
