package rsp

import (
	"encoding/hex"
	"encoding/xml"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
	"github.com/tpserver/tpserver/rsp/internal/wire"
	"github.com/tpserver/tpserver/target"
)

func hexOf(text string) string { return hex.EncodeToString([]byte(text)) }

func TestBadPacketsChangeNothing(t *testing.T) {
	f, c := connect(t, Options{})
	exchange(t, c, "vMustReplyEmpty", "", "qNoSuchThing", "", "", "", "qXfer:btrace:read::0,1", "", "Z3,10000,1", "", "Z9,10000,1", "",
		"M10000,2:01", "E.malformed...", "M10000,1:01zz", "E.malformed...", "m10000", "E01", "QNonStop:1x", "E.malformed...",
		"pfff", "E.there is no register...", "P0=01", "E.rax has 8 bytes...", "G01", "E.1 bytes are not...", "vCont;q", "E.malformed...",
		"Z0,10000,1;X1,ff", "E.the breakpoint at 0x10000...",
		"M10000,1:"+strings.Repeat("0", wire.MaxPacket), "E.a packet may have at most 131072 bytes", "m10000,1", "00")
	c.OK("QPassSignals:e")
	defer f.lock()()
	require.Equal(t, target.Settings{Forks: true, Pass: 1 << (syscall.SIGALRM - 1)}, f.settings)
	require.Empty(t, f.inserted)
}

func TestMemory(t *testing.T) {
	_, c := connect(t, Options{})
	exchange(t, c, "X10000,0:", "OK", "X10000,4:}\x03}\x04}\x0a}]", "OK", "m10000,4", "23242a7d", "x10000,4", "b#$*}", "x10000,0", "b",
		"m0,1", "E01", "x0,1", "E01", fmt.Sprintf("m%x,10", fakeBase+fakeLength-2), "0000",
		// This is the check value of CRC-32/MPEG-2.
		"M10100,9:"+hexOf("123456789"), "OK", "qCRC:10100,9", "C376e6e7", "qCRC:10100,ffffff", "E.nothing is mapped there",
		// The pattern spans two of the pieces that are searched.
		"M1fffe,4:"+hexOf("edge"), "OK", "qSearch:memory:10000;20000;edge", "1,1fffe", "qSearch:memory:10000;10001;edge", "0")
	require.Len(t, c.Request("m10000,ffffffffffffffff"), wire.MaxPacket)
}

func TestRegistersFollowTheThread(t *testing.T) {
	_, c := connect(t, Options{})
	exchange(t, c, "qC", "QCp500000.500000", "p0", "0100000000000000", "Hgp500000.500001", "OK", "p0", "0200000000000000",
		"P0=0700000000000000", "OK", "Hgp0.0", "OK", "g", "0700000000000000...")
	c.OK("G09" + c.Request("g")[2:])
	exchange(t, c, "p0", "0900000000000000", "Hgp500000.77", "E...", "g", "E...", "Tp500000.77", "E...", "Tp500000.500001", "OK",
		"Hgp77.77", "E...", "m10000,1", "E01", "qfThreadInfo", "mp500000.500000,p500000.500001", "qsThreadInfo", "l",
		"qGetTLSAddr:p500000.500001,8,100", "108")
}

func TestStopReplies(t *testing.T) {
	f, c := connect(t, Options{})
	const rest = "06:0000000000000000;07:0000000000000000;10:0000010000000000;thread:p500000.500001;"
	for want, e := range map[string]target.Event{
		"T1e" + rest:                  {Signal: syscall.SIGUSR1},
		"T05swbreak:;" + rest:         {Kind: target.SoftwareBreak},
		"T05hwbreak:;" + rest:         {Kind: target.HardwareBreak},
		"T05awatch:40;" + rest:        {Kind: target.Watched, Watch: target.AccessWatch, Addr: 0x40},
		"T05fork:pa.a;" + rest:        {Kind: target.Forked, Child: target.ThreadID{PID: 10, TID: 10}},
		"T05exec:2f78;" + rest:        {Kind: target.Execed, Path: "/x"},
		"T05syscall_entry:3c;" + rest: {Kind: target.SyscallEntry, Code: 60},
		"w03;p500000.500001":          {Kind: target.ThreadExited, Code: 3},
		"N":                           {Kind: target.NoneResumed},
	} {
		c.Send("vCont;c")
		e.Thread = otherThread
		f.queue(e)
		require.Equal(t, want, c.Receive())
	}
	exchange(t, c, "p0", "0200000000000000")
	f.queue(target.Event{Kind: target.Terminated, Thread: mainThread, Signal: syscall.SIGKILL})
	exchange(t, c, "vCont;c", "X09;process:500000", "?", "W00")
}

func TestStopThatGDBHasNotSeenIsNotResumed(t *testing.T) {
	f, c := connect(t, Options{})
	exchange(t, c, "QNonStop:1", "OK", "?", "T00...", "vStopped", "T00...", "vStopped", "OK")
	f.queue(target.Event{Thread: otherThread, Signal: 2}, target.Event{Thread: mainThread, Signal: 1})
	gdbtest.Await(t, "a notification", func() bool { return c.Request("qC") != "" && len(c.Notifications) > 0 })
	c.OK("vCont;c")
	unlock := f.lock()
	require.Equal(t, target.Action{Threads: otherThread, Kind: target.Halt}, f.resumed[0])
	unlock()
	exchange(t, c, "vStopped", "T01...", "vStopped", "OK")
	require.Len(t, c.Notifications, 1)
	require.Regexp(t, "^Stop:T02.*thread:p500000.500001;", c.Notifications[0])
}

func TestObjects(t *testing.T) {
	_, c := connect(t, Options{})
	exchange(t, c, "qXfer:auxv:read::0,2", "m$#", "qXfer:auxv:read::2,4", "l*}", "qXfer:auxv:read::ffff,4", "l",
		"qXfer:siginfo:write::1:ab", "2", "qXfer:siginfo:read::0,3", "m\x00ab", "qXfer:features:read:other.xml:0,99", "E...")
	for _, object := range []string{"threads:read:", "libraries-svr4:read:", "features:read:target.xml", "osdata:read:"} {
		reply := c.Request("qXfer:" + object + ":0,ffff")
		require.Equal(t, "l", reply[:1])
		require.NoError(t, xml.Unmarshal([]byte(reply[1:]), new(struct{})), reply)
	}
}

func TestMarkersComeInPages(t *testing.T) {
	_, c := connect(t, Options{})
	markers, pages := 0, 0
	for page := c.Request("qTfSTM"); page != "l"; page = c.Request("qTsSTM") {
		markers, pages = markers+len(strings.Split(page, ",")), pages+1
	}
	require.Equal(t, 1000, markers)
	require.Greater(t, pages, 1)
	exchange(t, c, "qTSTMat:10001", "m10001:"+hexOf("app/event")+":"+hexOf("8@%rdi"), "qTSTMat:1", "l")
}

func TestFrames(t *testing.T) {
	_, c := connect(t, Options{})
	exchange(t, c, "M10000,3:010203", "OK", "QTinit", "OK", "QTDV:1:5:0:6e", "OK",
		"QTDP:1:100:E:0:0-", "OK", "QTDP:-1:100:M-1,10000,2", "OK", "QTDP:2:200:E:0:0-", "OK", "QTDP:-2:200:R01X4,2e000127", "OK",
		"QTStart", "OK", "M10000,1:ff", "OK", "QTStop", "OK", "qTP:1:100", "V3:...", "qTV:1", "V5", "qTV:63", "U",
		"QTFrame:0", "F0T1", "m10000,3", "0102", "m10002,1", "E01", "p0", "xxxxxxxxxxxxxxxx", "p10", "0001000000000000",
		"qC", "QCp500000.500001", "M10000,1:00", "E.a trace frame cannot be changed...",
		"qXfer:traceframe-info:read::0,999", "l<traceframe-info>\n<memory start=\"0x10000\" length=\"0x2\"/>\n</traceframe-info>\n",
		"QTFrame:tdp:2", "F1T2", "p0", "0200000000000000", "qTV:1", "V5", "QTFrame:pc:200", "F3T2", "QTFrame:range:100:100", "F4T1",
		"QTFrame:outside:100:1ff", "F5T2", "QTFrame:pc:200", "F-1", "QTFrame:6", "F-1", "QTFrame:ffffffff", "OK", "m10000,1", "ff",
		"qTBuffer:0,13", "01000d0000004d000001000000000002000102", "qTBuffer:ffffff,1", "l", "qTfP", "T1:100:E:0:0", "qTsP", "A1:100:M-1,10000,2")
}

func TestErrorWithADollarSignReachesTheUser(t *testing.T) {
	_, c := connect(t, Options{})
	exchange(t, c, "QTDV:1:5:0:"+hexOf("t_x"), "OK", "QTStart", "E.t_x cannot start at 5...")
	require.Contains(t, c.Console.String(), `use "tvariable $t_x = 0"`)
}

func TestNewerGDBGetsErrorsAsText(t *testing.T) {
	_, c := connect(t, Options{Program: []string{"app", "a b"}})
	require.Contains(t, c.Features, "binary-upload+")
	require.NotContains(t, c.Features, "error-message+")
	exchange(t, c, "qRcmd,"+hexOf("nonsense"), "E01")
	require.Contains(t, c.Request("qSupported:error-message+"), "error-message+")
	exchange(t, c, "m0,1", "E.nothing is mapped there", "qRcmd,"+hexOf("nonsense"), "E.Unknown monitor command...",
		"qExecAndArgs", "S;"+hexOf("app")+";"+hexOf("'a b'")+";", "qIsAddressTagged:10000", "")
}

func TestLaunchSettings(t *testing.T) {
	f, c := connect(t, Options{Multi: true, Shell: true, Wrapper: []string{"env", "A=$HOME"}})
	exchange(t, c, "vRun;"+hexOf("app"), "E.this needs...", "!", "OK", "vRun;", "E.there is no program to run...",
		"QEnvironmentHexEncoded:"+hexOf("X=1"), "OK", "QEnvironmentHexEncoded:"+hexOf("X=2"), "OK", "QEnvironmentUnset:"+hexOf("PATH"), "OK",
		"QSetWorkingDir:"+hexOf("/srv"), "OK", "QDisableRandomization:0", "OK", "vRun;"+hexOf("app")+";;"+hexOf("it's"), "T05...")
	unlock := f.lock()
	got := f.launched
	unlock()
	require.Equal(t, []string{"-c", `exec env A=$HOME 'app' '' 'it'\''s'`}, got.Args[1:])
	require.Equal(t, []any{2, "/srv", true}, []any{got.Execs, got.Dir, got.Randomize})
	require.Contains(t, got.Env, "X=2")
	require.NotContains(t, got.Env, "X=1")
	require.NotContains(t, got.Env, "PATH="+os.Getenv("PATH"))
}

func TestHostIO(t *testing.T) {
	_, c := connect(t, Options{})
	dir := t.TempDir()
	file, link := hexOf(filepath.Join(dir, "file")), filepath.Join(dir, "link")
	require.NoError(t, os.Symlink("file", link))
	fd := c.Request("vFile:open:" + file + ",202,180")[1:]
	exchange(t, c, "vFile:pwrite:"+fd+",1,a}\x04", "F2", "vFile:pread:"+fd+",99,1", "F2;a$", "vFile:pread:"+fd+",99,3", "F0;",
		"vFile:readlink:"+hexOf(link), "F4;file", "vFile:pread:2,1,0", "F-1,9", "vFile:close:2", "F-1,9", "vFile:mkdir:"+file, "")
	const sizeEnd = len("F40;") + 36
	for packet, size := range map[string]byte{"vFile:fstat:" + fd: 3, "vFile:stat:" + hexOf(link): 3, "vFile:lstat:" + hexOf(link): 4} {
		require.Equal(t, size, c.Request(packet)[sizeEnd-1], packet)
	}
	exchange(t, c, "vFile:close:"+fd, "F0", "vFile:unlink:"+file, "F0", "vFile:open:"+file+",0,0", "F-1,2")
}

func TestReadOnly(t *testing.T) {
	f, c := connect(t, Options{ReadOnly: true})
	dir := t.TempDir()
	kept, fresh := filepath.Join(dir, "kept"), filepath.Join(dir, "fresh")
	require.NoError(t, os.WriteFile(kept, []byte("data"), 0o600))
	c.OK("!")
	for _, packet := range []string{
		"M10000,1:01", "X10000,1:a", "P0=0000000000000000", "G" + c.Request("g"), "vRun;" + hexOf("app"), "QTSave:" + hexOf(fresh),
		"qXfer:siginfo:write::0:a", "vCont;C09:p500000.500000", "C09", "Z0,10000,1",
	} {
		require.Contains(t, c.Request(packet), "--read-only", packet)
	}
	c.Send("R0")
	exchange(t, c, "vFile:open:"+hexOf(fresh)+",200,180", "F-1,1e", "vFile:open:"+hexOf(kept)+",400,0", "F-1,1e",
		"vFile:unlink:"+hexOf(kept), "F-1,1e", "qRcmd,"+hexOf("set debug-file "+fresh), "E01", "m10000,1", "00")
	require.NoFileExists(t, fresh)
	data, err := os.ReadFile(kept)
	require.NoError(t, err)
	require.Equal(t, "data", string(data))

	// A signal that a thread has stopped with may be passed on.
	for _, packet := range []string{"vCont;c", "vCont;C1e:p500000.500001;c"} {
		c.Send(packet)
		f.queue(target.Event{Thread: otherThread, Signal: syscall.SIGUSR1, Incoming: true})
		require.Regexp(t, "^T1e", c.Receive())
	}
	defer f.lock()()
	require.Empty(t, f.launched.Args)
}
