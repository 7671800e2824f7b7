package view

import (
	"fmt"
	"io"

	"yoq/internal/backup"
)

// BackupContent counts what a backup has.
func BackupContent(b *backup.Backup) string {
	return fmt.Sprintf("%s, %s, %s and %s",
		count(b.Apps, "app"), count(b.Containers, "container"), count(b.Volumes, "volume"), count(b.Secrets, "secret"))
}

// Restored writes what a restore has done, and what it leaves to the user.
func Restored(w io.Writer, b *backup.Backup, o backup.Outcome) error {
	lines := []string{"Restored " + BackupContent(b) + "."}
	if o.Damaged {
		lines = append(lines, "The old database was damaged.")
	}
	if o.NewKey {
		lines = append(lines, "The key to the secrets is now the backup's.")
	}
	lines = append(lines, "The old database is in "+o.Kept+", with its key if it had one.")
	list := func(title string, names []string) {
		if len(names) > 0 {
			lines = append(lines, "", title+":")
			lines = append(lines, Map(names, func(name string) string { return "  " + name })...)
		}
	}
	list("Images to pull, load or build again; `yoq up` and `yoq boot` pull those of apps", o.Images)
	list("Volumes whose files are not here; copy those in before anything starts", o.Volumes)
	list("Containers whose files and logs are not here, and that start afresh from their images", o.Blank)
	list("Containers that were running, and are stopped", o.Stopped)
	list("Containers that the backup lacks; their files stay until `yoq prune`", o.ForgottenContainers)
	list("Volumes that the backup lacks; their files stay, and `yoq volume create NAME` takes them up", o.ForgottenVolumes)
	lines = append(lines, "", "A backup holds no images, volumes' files or S3 objects. `yoq boot` starts the apps, and `yoq start` other containers.")
	return writeLines(w, lines)
}
