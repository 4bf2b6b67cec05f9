_target_: welch.welch
study: {label: Welch t}
