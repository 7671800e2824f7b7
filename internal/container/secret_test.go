package container

import (
	"strings"
	"testing"
)

func TestParseSecret(t *testing.T) {
	parses(t, ParseSecret, map[string]Secret{
		"db":                              {Name: "db", Target: "/run/secrets/db"},
		"app/db.key,target=tls/key":       {Name: "app/db.key", Target: "/run/secrets/tls/key"},
		"source=db,type=mount,target=//a": {Name: "db", Target: "/a"},
		"db,uid=1,gid=2,mode=0440":        {Name: "db", Target: "/run/secrets/db", UID: 1, GID: 2, Mode: 0o440},
		"db,env=PASS":                     {Name: "db", Env: "PASS"},
		"db,type=env":                     {Name: "db", Env: "db"},
		"db,target=PASS,type=env":         {Name: "db", Env: "PASS"},
	}, "", "..", "a/b/c", "a b", "/a", "db,", "db,target=", "db,x=1", "db,uid=-1", "db,mode=4755", "db,mode=0", "db,type=file",
		"db,env=A,target=/a", "db,env=A,mode=400", "db,env=A=B", "db,type=mount,env=A", "env=A")
}

func TestFilesMayNotCollide(t *testing.T) {
	for _, test := range []struct {
		file File
		want string
	}{
		{File{Target: "/mnt/inside"}, ""},
		{File{Target: "/key"}, "have the target /key"},
		{File{Target: "/mnt"}, "have the target /mnt"},
		{File{Target: "/key/a/b"}, "inside the file /key"},
		{File{Target: "/deep"}, "inside the file /deep"},
		{File{Target: "a"}, "bad target"},
		{File{Target: "/a", Mode: 0o4755}, "bad mode"},
		{File{Target: "/a", Content: "\xff"}, "not UTF-8"},
		{File{Target: "/a", Content: strings.Repeat("x", maxFileSize+1)}, "larger"},
	} {
		config := Defaults()
		config.Mounts = []Mount{{Type: TmpfsMount, Target: "/mnt"}, {Type: TmpfsMount, Target: "/deep/mnt"}}
		config.Secrets, config.Files = []Secret{{Name: "a", Target: "/key"}, {Name: "a", Env: "A"}}, []File{test.file}
		if err := config.Validate(); (err == nil) != (test.want == "") || err != nil && !strings.Contains(err.Error(), test.want) {
			t.Errorf("%s gave %v, want %q", test.file.Target, err, test.want)
		}
	}
}

func FuzzParseSecret(f *testing.F) {
	f.Add("a/b,target=../c,uid=1,mode=400")
	f.Add("source=a,type=env,target=B")
	f.Fuzz(func(t *testing.T, input string) {
		s, err := ParseSecret(input)
		if err == nil && ((s.Env == "") == (s.Target == "") || (Config{Secrets: []Secret{s}}).Validate() != nil) {
			t.Errorf("%q gave %+v", input, s)
		}
	})
}
