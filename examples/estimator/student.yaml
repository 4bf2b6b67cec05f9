_target_: welch.student
study: {label: Student t}
