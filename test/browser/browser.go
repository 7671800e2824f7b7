// Package browser drives one tab of a headless Chromium, for tests.
//
// It speaks the little of the DevTools protocol that they need, over a pipe.
// The libraries for that take minutes to compile.
package browser

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

// A Tab's methods fail the test when they cannot do their job.
type Tab struct {
	// Requests has the address of all that pages have asked for, as of the last call.
	Requests []string
	// Complaints has their uncaught exceptions, and what their policy has refused.
	Complaints []string

	t        *testing.T
	commands *os.File
	pipe     *os.File
	messages *bufio.Reader
	lastID   int
	session  string
}

// Params are those of a command.
type Params map[string]any

// Open starts the Chromium on PATH, which ends with the test.
func Open(t *testing.T) *Tab {
	t.Helper()
	program, err := exec.LookPath("chromium-headless-shell")
	if err != nil {
		program = "chromium"
	}
	dir := t.TempDir()
	cmd := exec.Command(program, "--headless", "--remote-debugging-pipe", "--user-data-dir="+dir, "--disable-gpu", "--disable-quic",
		"--no-first-run", "--disable-background-networking", "--disable-component-update", "--disable-sync", "about:blank")
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox") // It refuses to start otherwise.
	}
	cmd.Env = append(os.Environ(), "HOME="+dir)
	cmd.SysProcAttr = &unix.SysProcAttr{Setpgid: true}

	b := &Tab{t: t}
	in, commands, err := os.Pipe()
	b.check(err)
	defer in.Close()
	pipe, out, err := os.Pipe()
	b.check(err)
	defer out.Close()
	log, err := os.CreateTemp(t.TempDir(), "chromium")
	b.check(err)
	defer log.Close()
	cmd.ExtraFiles, cmd.Stderr = []*os.File{in, out}, log
	b.commands, b.pipe, b.messages = commands, pipe, bufio.NewReader(pipe)
	b.check(cmd.Start())
	t.Cleanup(func() {
		_ = unix.Kill(-cmd.Process.Pid, unix.SIGKILL)
		_ = cmd.Wait()
		commands.Close()
		pipe.Close()
		if text, _ := os.ReadFile(log.Name()); t.Failed() {
			t.Logf("The pages' complaints: %q\nChromium wrote:\n%s", b.Complaints, text)
		}
	})

	var target struct{ TargetID, SessionID string }
	b.check(b.call("Target.createTarget", Params{"url": "about:blank"}, &target))
	b.check(b.call("Target.attachToTarget", Params{"targetId": target.TargetID, "flatten": true}, &target))
	b.session = target.SessionID
	for _, domain := range []string{"Network", "Runtime", "Log"} {
		b.Do(domain+".enable", nil)
	}
	return b
}

func (b *Tab) check(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}

// Do sends a command, and waits for it to succeed.
func (b *Tab) Do(method string, params Params) {
	b.t.Helper()
	b.check(b.call(method, params, new(struct{})))
}

// call also takes note of the events that come before its result.
func (b *Tab) call(method string, params Params, result any) error {
	b.lastID++
	command, err := json.Marshal(struct {
		ID      int    `json:"id"`
		Method  string `json:"method"`
		Params  Params `json:"params,omitempty"`
		Session string `json:"sessionId,omitempty"`
	}{b.lastID, method, params, b.session})
	b.check(err)
	_, err = b.commands.Write(append(command, 0))
	b.check(err)
	b.check(b.pipe.SetReadDeadline(time.Now().Add(testhost.Patience)))
	for {
		text, err := b.messages.ReadBytes(0)
		b.check(err)
		var m struct {
			ID            int
			Method        string
			Result, Error json.RawMessage
			Params        struct {
				Request struct{ URL string }
				Entry   struct{ Source, Text string }
			}
		}
		b.check(json.Unmarshal(text[:len(text)-1], &m))
		switch {
		case m.ID == b.lastID && m.Error != nil:
			return fmt.Errorf("%s: %s", method, m.Error)
		case m.ID == b.lastID:
			return json.Unmarshal(m.Result, result)
		case m.Method == "Network.requestWillBeSent":
			b.Requests = append(b.Requests, m.Params.Request.URL)
		case m.Method == "Runtime.exceptionThrown", m.Params.Entry.Source == "security":
			b.Complaints = append(b.Complaints, string(text))
		}
	}
}

// Go begins to load an address.
func (b *Tab) Go(url string) {
	b.t.Helper()
	b.Do("Page.navigate", Params{"url": url})
}

// Await evaluates JavaScript until its value, as a string, matches a pattern.
func (b *Tab) Await(expression, pattern string) {
	b.t.Helper()
	wanted := regexp.MustCompile(pattern)
	b.check(testhost.Poll(func() error {
		var got struct {
			Result           struct{ Value, Description string }
			ExceptionDetails *struct{}
		}
		// It fails while one document gives way to the next.
		if err := b.call("Runtime.evaluate", Params{"expression": "String(" + expression + ")"}, &got); err != nil {
			return err
		}
		if got.ExceptionDetails != nil || !wanted.MatchString(got.Result.Value) {
			return fmt.Errorf("no match for %s in %s:\n%s", pattern, expression, got.Result.Value+got.Result.Description)
		}
		return nil
	}))
}

// Expect waits until the text of the visible elements that a selector finds,
// with a line for each and its spaces collapsed, matches a pattern.
func (b *Tab) Expect(selector, pattern string) {
	b.t.Helper()
	b.Await(fmt.Sprintf(`[...document.querySelectorAll(%q)].filter(e => e.checkVisibility())
		.map(e => (e.innerText ?? e.textContent).replace(/\s+/g, " ").trim()).join("\n")`, selector), pattern)
}

// Enter waits for an element that can take the keyboard's focus, types any text there, and presses Enter.
func (b *Tab) Enter(selector, text string) {
	b.t.Helper()
	b.Await(fmt.Sprintf(`(e => (e.focus(), e === document.activeElement))(document.querySelector(%q))`, selector), "^true$")
	if text != "" {
		b.Do("Input.insertText", Params{"text": text})
	}
	b.Do("Input.dispatchKeyEvent", Params{"type": "keyDown", "key": "Enter", "windowsVirtualKeyCode": 13, "text": "\r"})
}
